// Timed and clock waits use the right clock, and hold the mutex and see its data after a time-out too.
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
static pthread_cond_t real = PTHREAD_COND_INITIALIZER, monotonic;
static long value;

static void set_silently(void) {
    lock(&mutex);
    value = 1;
    unlock(&mutex);
}

static void set_and_signal(void) {
    lock(&mutex);
    value = 2;
    OK(pthread_cond_signal(&monotonic));
    unlock(&mutex);
}

static void work(void) {
    struct timespec deadline = {0, 1000000000};
    lock(&mutex);
    EQUAL(pthread_cond_timedwait(&real, &mutex, &deadline), EINVAL);
    deadline = after_ms(CLOCK_MONOTONIC, 2);
    EQUAL(pthread_cond_clockwait(&real, &mutex, CLOCK_THREAD_CPUTIME_ID, &deadline), EINVAL);
    EQUAL(pthread_cond_clockwait(&real, &mutex, CLOCK_MONOTONIC, &deadline), ETIMEDOUT);
    pthread_t silent = start(set_silently);
    while (value != 1) {
        deadline = after_ms(CLOCK_REALTIME, 2);
        EQUAL(pthread_cond_timedwait(&real, &mutex, &deadline), ETIMEDOUT);
    }
    pthread_t signalling = start(set_and_signal);
    deadline = after_ms(CLOCK_MONOTONIC, NEVER_MS);
    while (value != 2) OK(pthread_cond_timedwait(&monotonic, &mutex, &deadline));
    unlock(&mutex);
    join(silent);
    join(signalling);
}

int main(void) {
    pthread_condattr_t attributes;
    OK(pthread_condattr_init(&attributes));
    OK(pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC));
    OK(pthread_cond_init(&monotonic, &attributes));
    in_worker(work);
    return passed();
}
