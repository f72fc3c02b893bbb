// Each thread keeps a few small blocks alive, and replaces one after another.
#include "common.h"

enum { ROUNDS = 130000000, LIVE = 64 };
static long sums[MOST_THREADS];

static void *churn(void *thread) {
    struct range share = share_of(ROUNDS, thread);
    long *blocks[LIVE] = {NULL}, sum = 0;
    for (long i = share.first; i < share.end; i++) {
        long **slot = &blocks[i % LIVE];
        if (*slot) sum += **slot;
        free(*slot);
        *slot = malloc(16 + i % 7 * 24);
        require(*slot != NULL, "malloc");
        **slot = i;
    }
    for (long i = 0; i < LIVE; i++) free(blocks[i]);
    sums[(long)thread] = sum;
    return NULL;
}

int main(int count, char **arguments) {
    read_arguments(count, arguments, 1);
    run_threads(churn);
    for (long i = 0; i < threads; i++) printf("%ld\n", sums[i]);
    return 0;
}
