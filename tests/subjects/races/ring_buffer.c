// One producer and one consumer, with no atomic instruction at all.
#include <stdatomic.h>

#include "corpus.h"

enum { SLOTS = 8, ITEMS = 300 };
static atomic_long head, tail;
static long slots[SLOTS];

static void produce(void) {
    for (long item = 0; item < ITEMS; item++) {
        while (item - atomic_load_explicit(&tail, memory_order_acquire) == SLOTS) sched_yield();
        slots[item % SLOTS] = item;
        atomic_store_explicit(&head, item + 1, memory_order_release);
    }
}

static void consume(void) {
    for (long item = 0; item < ITEMS; item++) {
        while (atomic_load_explicit(&head, memory_order_acquire) == item) sched_yield();
        use(slots[item % SLOTS]);
        atomic_store_explicit(&tail, item + 1, memory_order_release);
    }
}

int main(void) { return both(produce, consume); }
