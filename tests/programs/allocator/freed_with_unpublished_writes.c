// What a thread wrote to a block just before freeing it never lands on top of the block's next owner.
#include "check.h"

enum { BLOCKS = 200 };
static char *blocks[BLOCKS];

static long size_of(long index) { return index % 20 ? 64 : 300000; }

static void scribble_and_free(void) {
    for (long i = 0; i < BLOCKS; i++) {
        memset(blocks[i], 0xdd, size_of(i));
        free(blocks[i]);
    }
    // Stay in this node for a while, making no call that would publish the scribbles.
    for (volatile long i = 0; i < 10000000; i++) {}
}

int main(void) {
    char *taken[BLOCKS];
    for (long i = 0; i < BLOCKS; i++) blocks[i] = malloc(size_of(i));
    pthread_t thread = start(scribble_and_free);
    for (long i = 0; i < BLOCKS; i++) {
        taken[i] = memset(malloc(size_of(i)), 0x11, size_of(i));
        usleep(100);
    }
    join(thread);
    for (long i = 0; i < BLOCKS; i++) CHECK(all_bytes(taken[i], 0x11, size_of(i)));
    return passed();
}
