#include <stdlib.h>

static long counters[2], *first;

__attribute__((constructor)) static void prepare(void) {
    counters[0] = counters[1] = 1;
    first = counters;
}

long *counter(long index) { return first + labs(index); }
