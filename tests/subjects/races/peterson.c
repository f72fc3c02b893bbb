// Peterson's lock, from sequentially consistent loads and stores.
#include <stdatomic.h>

#include "corpus.h"

static atomic_int wants[2], turn;
static long shared;

static void count(long id) {
    for (int round = 0; round < 300; round++) {
        wants[id] = 1;
        turn = !id;
        while (wants[!id] && turn != id) sched_yield();
        shared++;
        wants[id] = 0;
    }
}

int main(void) { in_workers(2, count); }
