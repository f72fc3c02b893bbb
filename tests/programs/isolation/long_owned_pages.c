// Pages that one thread has used alone for a long time can be taken over while it is blocked, and handed back.
#include "check.h"

enum { PAGES = 64, ROUNDS = 100 };
static long pages[PAGES][PAGE / sizeof(long)];

static void work(long side) {
    pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    for (long turn = side; turn < 4; turn += 2) {
        await_stage(turn);
        for (long round = 0; round < ROUNDS; round++) {
            lock(&own);
            for (long i = 0; i < PAGES; i++) EQUAL(pages[i][i]++, turn * ROUNDS + round);
            unlock(&own);
        }
        reach_stage(turn + 1);
    }
}

int main(void) {
    in_workers(2, work);
    EQUAL(pages[PAGES - 1][PAGES - 1], 4 * ROUNDS);
    return passed();
}
