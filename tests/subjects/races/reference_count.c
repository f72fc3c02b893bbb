// The last owner frees a block. One owner may go on using it after letting go.
#include "corpus.h"

static struct {
    int owners;
    long value;
} *block;

static void own(long id) {
    if (id) later();
    if (!RACY) use(block->value);
    bool is_last = __atomic_sub_fetch(&block->owners, 1, __ATOMIC_ACQ_REL) == 0;
    if (is_last) free(block); // race on heap block
    else if (RACY) use(block->value); // race on heap block
}

int main(void) {
    block = calloc(1, sizeof *block);
    block->owners = 2;
    in_workers(2, own);
}
