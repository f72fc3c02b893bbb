// calloc clears memory that this or another thread dirtied and freed.
#include "check.h"

static char *blocks[16];

static long size_of(long index) { return 24L << index; }

static void replace(long) {
    for (long i = 0; i < LENGTH(blocks); i++) {
        free(blocks[i]);
        blocks[i] = calloc(1, size_of(i));
        CHECK(all_bytes(blocks[i], 0, size_of(i)));
        memset(blocks[i], 0xee, size_of(i));
    }
}

int main(void) {
    for (int round = 0; round < 3; round++) {
        in_workers(1, replace);
        replace(0);
    }
    return passed();
}
