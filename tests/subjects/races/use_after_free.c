// A block is freed while its user may still run.
#include "corpus.h"

static long *block;

static void set(void) { block[1] = 1; } // race on heap block, by default too

int main(void) {
    block = calloc(4, sizeof *block);
    pthread_t thread = start(set);
    if (RACY) later();
    else join(thread);
    free(block); // race on heap block
    if (RACY) join(thread);
}
