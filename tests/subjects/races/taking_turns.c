// Two threads take turns by a volatile variable that both write, or by two semaphores.
#include "corpus.h"

static volatile long turn;
static sem_t turns[2];

static void play(long side) {
    for (long mine = side; mine < 20; mine += 2) {
        if (!RACY) take(&turns[side]);
        while (turn != mine) sched_yield(); // possible on turn
        turn = mine + 1; // possible on turn
        if (!RACY) sem_post(&turns[!side]);
    }
}

int main(void) {
    sem_init(&turns[0], 0, 1);
    sem_init(&turns[1], 0, 0);
    in_workers(2, play);
}
