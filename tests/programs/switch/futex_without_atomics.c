// A futex call through syscall() ends isolation, with no atomic to announce it.
//
// memory: shared (futex)
#include "check.h"
#include <linux/futex.h>

static volatile int turn;
static volatile long ball;

static void play(long side) {
    for (long i = 0; i < 100; i++) {
        while (turn != side) syscall(SYS_futex, &turn, FUTEX_WAIT_PRIVATE, !side, NULL);
        EQUAL(ball++, 2 * i + side);
        turn = !side;
        syscall(SYS_futex, &turn, FUTEX_WAKE_PRIVATE, 1);
    }
}

int main(void) {
    in_workers(2, play);
    return passed();
}
