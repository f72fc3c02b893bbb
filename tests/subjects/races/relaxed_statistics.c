// Relaxed loads and stores race with nothing, on the heap too.
#include <stdatomic.h>

#include "corpus.h"

static atomic_long *latest;
static atomic_bool stop;

static void report(void) {
    for (long round = 0; round < 10 || !stop; round++) atomic_store_explicit(latest, round, memory_order_relaxed);
}

static void watch(void) {
    use(*latest);
    atomic_store_explicit(latest, -1, memory_order_relaxed);
    atomic_store_explicit(&stop, true, memory_order_relaxed);
}

int main(void) {
    latest = calloc(1, sizeof *latest);
    return both(report, watch);
}
