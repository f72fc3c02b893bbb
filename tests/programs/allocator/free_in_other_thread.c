// Blocks of many sizes change hands and are freed by whoever holds them, and no two ever overlap.
#include "check.h"

struct block {
    long size;
    char fill, bytes[];
};

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static struct block *slots[64];

static void work(long index) {
    unsigned seed = index;
    for (int i = 0; i < 1000; i++) {
        long size = rand_r(&seed) % (i % 50 ? 300 : 50000);
        struct block *mine = malloc(sizeof *mine + size);
        mine->size = size;
        mine->fill = rand_r(&seed);
        memset(mine->bytes, mine->fill, size);
        long slot = rand_r(&seed) % LENGTH(slots);
        lock(&mutex);
        struct block *theirs = slots[slot];
        slots[slot] = mine;
        unlock(&mutex);
        if (theirs) CHECK(all_bytes(theirs->bytes, theirs->fill, theirs->size));
        free(theirs);
    }
}

int main(void) {
    in_workers(4, work);
    return passed();
}
