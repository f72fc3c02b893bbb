// A futex call by the program's own syscall instruction ends isolation.
//
// memory: shared (futex)
#include "check.h"
#include <linux/futex.h>

static volatile int turn;
static volatile long ball;

static void futex(long operation, long value) {
    long number = SYS_futex;
    __asm__ volatile("xor %%r10d, %%r10d; syscall"
                     : "+a"(number)
                     : "D"(&turn), "S"(operation), "d"(value)
                     : "rcx", "r10", "r11", "memory", "cc");
}

static void play(long side) {
    for (long i = 0; i < 100; i++) {
        while (turn != side) futex(FUTEX_WAIT_PRIVATE, !side);
        EQUAL(ball++, 2 * i + side);
        turn = !side;
        futex(FUTEX_WAKE_PRIVATE, 1);
    }
}

int main(void) {
    in_workers(2, play);
    return passed();
}
