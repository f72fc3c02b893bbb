// A lock that is let go by a plain store covers what comes before the store, and not what comes after.
#include <stdatomic.h>

#include "corpus.h"

static atomic_flag held = ATOMIC_FLAG_INIT;
static long inside, outside[2];

static void count(long id) {
    for (int round = 0; round < 5000; round++) {
        while (atomic_flag_test_and_set_explicit(&held, memory_order_acquire)) sched_yield();
        inside++;
        atomic_flag_clear_explicit(&held, memory_order_release);
        use(0);
        outside[RACY ? 0 : id]++; // race on outside
    }
}

int main(void) { in_workers(2, count); }
