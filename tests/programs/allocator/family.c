// Every allocation function gives aligned, usable memory that another thread can read and free.
#include "check.h"
#include <malloc.h>

static void *blocks[8];
static const long alignments[] = {16, 16, 16, 16, 256, 8192, PAGE, PAGE};

static void allocate(void) {
    blocks[0] = malloc(512);
    blocks[1] = calloc(8, 64);
    blocks[2] = realloc(NULL, 512);
    blocks[3] = reallocarray(NULL, 8, 64);
    blocks[4] = aligned_alloc(256, 512);
    blocks[5] = memalign(8192, 512);
    blocks[6] = valloc(512);
    blocks[7] = pvalloc(512);
    CHECK(malloc_usable_size(blocks[7]) >= PAGE);
    for (long i = 0; i < LENGTH(blocks); i++) {
        CHECK(blocks[i] && malloc_usable_size(blocks[i]) >= 512);
        EQUAL((uintptr_t)blocks[i] % alignments[i], 0);
        memset(blocks[i], i + 1, malloc_usable_size(blocks[i]));
    }
    for (long alignment = 8; alignment <= 4 * MEGABYTE; alignment *= 2) {
        void *block;
        OK(posix_memalign(&block, alignment, 100));
        EQUAL((uintptr_t)block % alignment, 0);
        memset(block, 0xff, 100);
        free(block);
    }
}

static void release(void) {
    for (long i = 0; i < LENGTH(blocks); i++) {
        CHECK(all_bytes(blocks[i], i + 1, malloc_usable_size(blocks[i])));
        free(blocks[i]);
    }
}

int main(void) {
    in_worker(allocate);
    in_worker(release);
    return passed();
}
