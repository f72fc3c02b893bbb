// A program linked with jemalloc really allocates from it, in every thread.
//
// flags: -l:libjemalloc.so.2
// memory: shared (own allocator)
#include "check.h"

int mallctl(const char *name, void *old_value, size_t *old_size, void *new_value, size_t new_size);

static char *blocks[4][300];

static void allocate(long index) {
    uint64_t allocated;
    size_t size = sizeof allocated;
    for (long i = 0; i < 300; i++) blocks[index][i] = memset(malloc(i * 20 + 1), index + 1, i * 20 + 1);
    OK(mallctl("thread.allocated", &allocated, &size, NULL, 0));
    CHECK(allocated > 800000);
}

static void release(long index) {
    for (long i = 0; i < 300; i++) {
        CHECK(all_bytes(blocks[3 - index][i], 4 - index, i * 20 + 1));
        free(blocks[3 - index][i]);
    }
}

int main(void) {
    for (int round = 0; round < 3; round++) {
        in_workers(4, allocate);
        in_workers(4, release);
    }
    return passed();
}
