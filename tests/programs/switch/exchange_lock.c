// A lock made of xchg, which is atomic without a lock prefix, excludes.
//
// memory: shared (atomics, spinning)
#include "check.h"

static int held;
static long counter;

static void count(long) {
    for (int i = 0; i < 2000; i++) {
        while (__atomic_exchange_n(&held, 1, __ATOMIC_ACQUIRE)) sched_yield();
        counter++;
        __atomic_store_n(&held, 0, __ATOMIC_RELEASE);
    }
}

int main(void) {
    in_workers(3, count);
    EQUAL(counter, 6000);
    return passed();
}
