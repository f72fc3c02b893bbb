// Freed memory is used again: after a local free, a foreign free, and the end of its thread.
#include "check.h"
#include <search.h>

enum { ROUNDS = 100, BLOCKS = 200, SIZE = 1000 };
static void *blocks[BLOCKS], *seen;
static long distinct;

static int compare(const void *left, const void *right) { return (left > right) - (left < right); }

static void allocate(void) {
    for (long i = 0; i < BLOCKS; i++) blocks[i] = memset(malloc(SIZE), 1, SIZE);
}

static void release(void) {
    for (long i = 0; i < BLOCKS; i++) {
        if (!tfind(blocks[i], &seen, compare)) distinct += tsearch(blocks[i], &seen, compare) != NULL;
        free(blocks[i]);
    }
}

static void expect_reuse(bool allocate_in_worker, bool free_in_worker) {
    distinct = 0;
    for (int round = 0; round < ROUNDS; round++) {
        allocate_in_worker ? in_worker(allocate) : allocate();
        free_in_worker ? in_worker(release) : release();
    }
    CHECK(distinct < ROUNDS * BLOCKS / 2);
}

int main(void) {
    expect_reuse(false, false);
    expect_reuse(false, true);
    expect_reuse(true, false);
    return passed();
}
