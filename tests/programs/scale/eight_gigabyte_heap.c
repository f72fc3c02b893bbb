// Eight gigabytes of heap can be allocated, and used from end to end by other threads.
#include "check.h"

enum { BLOCKS = 8, STRIDE = MEGABYTE };
static const long BLOCK_SIZE = 1024 * MEGABYTE;
static char *blocks[BLOCKS];

static void fill(long side) {
    for (long i = side; i < BLOCKS; i += 2) {
        CHECK((blocks[i] = malloc(BLOCK_SIZE)));
        for (long offset = STRIDE - 1; offset < BLOCK_SIZE; offset += 8 * STRIDE) blocks[i][offset] = i + 1;
        blocks[i][BLOCK_SIZE - 1] = i + 1;
    }
}

static void verify(long side) {
    for (long i = !side; i < BLOCKS; i += 2) {
        for (long offset = STRIDE - 1; offset < BLOCK_SIZE; offset += 8 * STRIDE) EQUAL(blocks[i][offset], i + 1);
        EQUAL(blocks[i][BLOCK_SIZE - 1], i + 1);
        free(blocks[i]);
    }
}

int main(void) {
    in_workers(2, fill);
    in_workers(2, verify);
    return passed();
}
