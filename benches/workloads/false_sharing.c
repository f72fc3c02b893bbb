// Each thread adds to a counter of its own, and the counters share a cache line.
#include "common.h"

enum { STEPS = 200000000 };
static volatile uint64_t counters[MOST_THREADS];

static void *count_up(void *thread) {
    for (long i = 0; i < STEPS; i++) counters[(long)thread] += i;
    return NULL;
}

int main(int count, char **arguments) {
    uint64_t hash = 0;
    read_arguments(count, arguments, 1);
    run_threads(count_up);
    for (long i = 0; i < threads; i++) hash = mix(hash, counters[i]);
    printf("%lx\n", hash);
    return 0;
}
