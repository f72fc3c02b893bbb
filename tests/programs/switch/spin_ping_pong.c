// Threads that make progress only by spinning on each other end isolation.
//
// memory: shared (spinning)
#include "check.h"

static volatile long turn;

static void play(long side) {
    for (long mine = side; mine < 200; mine += 2) {
        while (turn != mine) {}
        turn = mine + 1;
    }
}

int main(void) {
    in_workers(2, play);
    EQUAL(turn, 200);
    return passed();
}
