// A flag that is polled between sleeps or yields, which use almost no CPU time, is seen.
//
// memory: any (spinning)
#include "check.h"

static volatile long turn;

static void play(long side) {
    for (long mine = side; mine < 20; mine += 2) {
        while (turn != mine) side ? usleep(200) : sched_yield();
        turn = mine + 1;
    }
}

int main(void) {
    in_workers(2, play);
    EQUAL(turn, 20);
    return passed();
}
