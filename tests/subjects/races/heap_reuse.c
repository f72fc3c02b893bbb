// Blocks of all sizes pass from thread to thread through the allocator alone.
#include "corpus.h"

static char *kept;

static void churn(long id) {
    for (long round = 0; round < 12; round++) {
        char *blocks[300];
        long size = round % 3 == 2 ? 70000 : 24 + 200 * (round % 3) - id, count = size > PAGE ? 3 : LENGTH(blocks);
        for (long index = 0; index < count; index++) blocks[index] = memset(malloc(size), id + 1, size);
        for (long index = 0; index < count; index++) free(round % 2 ? realloc(blocks[index], 2 * size) : blocks[index]);
        sleep_ms(1);
    }
    kept[RACY ? 0 : id] = id + 1; // race on heap block
}

int main(void) {
    free(malloc(64));
    kept = malloc(64);
    in_workers(3, churn);
}
