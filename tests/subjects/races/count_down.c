// A counter that a loop tests is still a counter.
#include "corpus.h"

static volatile long left[2] = {1000, 1000};

static void drain(long id) {
    volatile long *mine = &left[RACY ? 0 : id];
    *mine = 1000; // race on left
    while (*mine > 0) { // race on left
        *mine = *mine - 1; // race on left
    }
}

int main(void) { in_workers(2, drain); }
