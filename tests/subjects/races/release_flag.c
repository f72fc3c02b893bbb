// A release store and an acquire load are the same instructions as their relaxed twins.
#include <stdatomic.h>

#include "corpus.h"

static atomic_int ready;
static long data;

static void produce(void) {
    data = 1; // possible on data
    use(0);
    atomic_store_explicit(&ready, 1, RACY ? memory_order_relaxed : memory_order_release);
}

static void consume(void) {
    while (!atomic_load_explicit(&ready, RACY ? memory_order_relaxed : memory_order_acquire)) later();
    use(0);
    data += 1; // possible on data
}

int main(void) { return both(consume, produce); }
