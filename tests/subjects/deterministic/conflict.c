// Two threads write one variable unguarded, and another under a lock. The later thread's value wins.
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static volatile long winner, total;

static void work(long index) {
    winner = index + 1;
    lock(&mutex);
    total += 1;
    unlock(&mutex);
}

int main(void) {
    in_workers(2, work);
    EQUAL(winner, 2);
    EQUAL(total, 2);
    return passed();
}
