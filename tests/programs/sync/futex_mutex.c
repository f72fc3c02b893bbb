// A mutex built on private futexes excludes, and wakes its sleepers.
//
// memory: shared (atomics, futex)
#include "check.h"
#include <linux/futex.h>

static int held;
static long counter;

static void count(long) {
    for (int i = 0; i < 500; i++) {
        while (__atomic_exchange_n(&held, 1, __ATOMIC_ACQUIRE))
            syscall(SYS_futex, &held, FUTEX_WAIT_PRIVATE, 1, NULL);
        counter++;
        __atomic_store_n(&held, 0, __ATOMIC_RELEASE);
        syscall(SYS_futex, &held, FUTEX_WAKE_PRIVATE, 1);
    }
}

int main(void) {
    in_workers(4, count);
    EQUAL(counter, 2000);
    return passed();
}
