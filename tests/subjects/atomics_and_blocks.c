// Takes a block after each atomic instruction, with nothing in between that logs either.
#include "check.h"

enum { ROUNDS = 3000, SIZE = 77 };
static char counter;
static void *blocks[ROUNDS];

int main(void) {
    for (int round = 0; round < ROUNDS; round++) {
        __atomic_fetch_add(&counter, 1, __ATOMIC_SEQ_CST);
        blocks[round] = malloc(SIZE);
    }
    for (int round = 0; round < ROUNDS; round++) free(blocks[round]);
    return passed();
}
