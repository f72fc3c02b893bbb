// Two workers each take one lock, and then wait for the other's.
#include "check.h"

static pthread_mutex_t left_fork = PTHREAD_MUTEX_INITIALIZER, right_fork = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t both_hold_one;

static void dine(long side) {
    lock(side ? &left_fork : &right_fork);
    pthread_barrier_wait(&both_hold_one);
    if (side) say("ready");
    lock(side ? &right_fork : &left_fork);
}

int main(void) {
    OK(pthread_barrier_init(&both_hold_one, NULL, 2));
    in_workers(2, dine);
    return 1;
}
