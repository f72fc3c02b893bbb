// The youngest thread has had a mutex to itself, and is using it with no turn when two others want it.
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t barrier;
static long total;

static void add_ten(void) {
    for (int i = 0; i < 10; i++) lock(&mutex), total++, unlock(&mutex);
}

static void work(long index) {
    if (index == 2) add_ten();
    pthread_barrier_wait(&barrier);
    add_ten();
}

int main(void) {
    OK(pthread_barrier_init(&barrier, NULL, 3));
    in_workers(3, work);
    EQUAL(total, 40);
    return passed();
}
