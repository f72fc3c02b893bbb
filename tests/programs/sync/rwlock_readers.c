// Readers hold the lock together, and never see half of a writer's update.
#include "check.h"

static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_barrier_t all_reading;
static long first PAGE_ALIGNED, second PAGE_ALIGNED;

static void work(long index) {
    OK(pthread_rwlock_rdlock(&rwlock));
    pthread_barrier_wait(&all_reading);
    OK(pthread_rwlock_unlock(&rwlock));
    for (int i = 0; i < 300; i++) {
        if (index < 2) {
            OK(pthread_rwlock_wrlock(&rwlock));
            first++;
            second++;
        } else {
            OK(pthread_rwlock_rdlock(&rwlock));
        }
        EQUAL(first, second);
        OK(pthread_rwlock_unlock(&rwlock));
    }
}

int main(void) {
    OK(pthread_barrier_init(&all_reading, NULL, 4));
    in_workers(4, work);
    EQUAL(first, 600);
    return passed();
}
