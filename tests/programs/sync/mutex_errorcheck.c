// An error-checking mutex reports relocking and foreign unlocking, and leaves errno alone.
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;

static void unlock_foreign(void) { EQUAL(pthread_mutex_unlock(&mutex), EPERM); }

static void work(void) {
    pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
    errno = EDOM;
    EQUAL(pthread_mutex_unlock(&mutex), EPERM);
    EQUAL(pthread_cond_wait(&condition, &mutex), EPERM);
    lock(&mutex);
    EQUAL(pthread_mutex_lock(&mutex), EDEADLK);
    EQUAL(pthread_mutex_trylock(&mutex), EBUSY);
    EQUAL(errno, EDOM);
    in_worker(unlock_foreign);
    unlock(&mutex);
}

int main(void) {
    in_worker(work);
    return passed();
}
