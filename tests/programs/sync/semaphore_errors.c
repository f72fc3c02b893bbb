// Semaphore calls report through errno, as glibc's do.
#include "check.h"
#include <limits.h>

static void work(void) {
    sem_t semaphore;
    struct timespec real = after_ms(CLOCK_REALTIME, 2), monotonic = after_ms(CLOCK_MONOTONIC, 2), invalid = {0, -1};
    FAILS(sem_init(&semaphore, 0, SEM_VALUE_MAX + 1U), EINVAL);
    OK(sem_init(&semaphore, 0, 0));
    FAILS(sem_trywait(&semaphore), EAGAIN);
    FAILS(sem_timedwait(&semaphore, &real), ETIMEDOUT);
    FAILS(sem_timedwait(&semaphore, &invalid), EINVAL);
    FAILS(sem_clockwait(&semaphore, CLOCK_MONOTONIC, &monotonic), ETIMEDOUT);
    OK(sem_destroy(&semaphore));
    OK(sem_init(&semaphore, 0, SEM_VALUE_MAX));
    FAILS(sem_post(&semaphore), EOVERFLOW);
}

int main(void) {
    in_worker(work);
    return passed();
}
