// A program that defines malloc itself, for glibc to use too, is not isolated.
//
// memory: shared (own allocator)
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static char arena[16 * MEGABYTE] PAGE_ALIGNED, *copies[4];
static size_t used;

void *malloc(size_t size) {
    lock(&mutex);
    char *block = arena + used + 16;
    used += 16 + (size + 15) / 16 * 16;
    CHECK(used <= sizeof arena);
    unlock(&mutex);
    ((size_t *)block)[-1] = size;
    return block;
}

void free(void *) {}
void *calloc(size_t count, size_t size) { return malloc(count * size); }

void *realloc(void *old, size_t size) {
    size_t old_size = old ? ((size_t *)old)[-1] : 0;
    void *block = malloc(size);
    if (old) memcpy(block, old, old_size < size ? old_size : size);
    return block;
}

static void work(long index) {
    for (int i = 0; i < 100; i++) {
        CHECK(asprintf(&copies[index], "worker %ld", index) > 0);
        puts("a line through a buffer in the program's arena");
    }
}

int main(void) {
    in_workers(4, work);
    for (long i = 0; i < 4; i++) CHECK(copies[i] > arena && copies[i] < arena + used && copies[i][7] == '0' + i);
    return passed();
}
