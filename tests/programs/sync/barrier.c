// Each round of a barrier publishes every thread's writes to all, and elects exactly one serial thread.
#include "check.h"

enum { THREADS = 4, ROUNDS = 100 };
static pthread_barrier_t barrier;
static long cells[THREADS], elected;

static void work(long index) {
    for (long round = 1; round <= ROUNDS; round++) {
        cells[index] = round;
        int role = pthread_barrier_wait(&barrier);
        if (role == PTHREAD_BARRIER_SERIAL_THREAD) elected++;
        for (long i = 0; i < THREADS; i++) EQUAL(cells[i], round);
        pthread_barrier_wait(&barrier);
    }
}

int main(void) {
    EQUAL(pthread_barrier_init(&barrier, NULL, 0), EINVAL);
    OK(pthread_barrier_init(&barrier, NULL, THREADS));
    in_workers(THREADS, work);
    EQUAL(elected, ROUNDS);
    OK(pthread_barrier_destroy(&barrier));
    return passed();
}
