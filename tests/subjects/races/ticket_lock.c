// A ticket lock, whose holder passes it on with a load and a store.
#include <stdatomic.h>

#include "corpus.h"

static atomic_uint next, serving;
static long shared;

static void count(void) {
    for (int round = 0; round < 100; round++) {
        unsigned ticket = atomic_fetch_add(&next, 1);
        while (atomic_load_explicit(&serving, memory_order_acquire) != ticket) sched_yield();
        shared++;
        atomic_store_explicit(&serving, ticket + 1, memory_order_release);
    }
}

int main(void) { return both(count, count); }
