// Two threads take two mutexes in opposite orders.
#include "check.h"

static pthread_mutex_t mutexes[2] = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};
static pthread_barrier_t barrier;

static void work(long index) {
    lock(&mutexes[index]);
    pthread_barrier_wait(&barrier);
    pthread_mutex_lock(&mutexes[1 - index]); // stuck
}

int main(void) {
    OK(pthread_barrier_init(&barrier, NULL, 2));
    in_workers(2, work);
    return passed();
}
