// The try, timed and clock locks fail on a held mutex, and acquire the holder's writes when they succeed.
#include "check.h"

static pthread_mutex_t mutexes[3] = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};
static long values[3];

static void contend(void) {
    struct timespec real = after_ms(CLOCK_REALTIME, 2), monotonic = after_ms(CLOCK_MONOTONIC, 2), invalid = {0, -1};
    EQUAL(pthread_mutex_trylock(mutexes), EBUSY);
    EQUAL(pthread_mutex_timedlock(mutexes, &real), ETIMEDOUT);
    EQUAL(pthread_mutex_timedlock(mutexes, &invalid), EINVAL);
    EQUAL(pthread_mutex_clocklock(mutexes, CLOCK_MONOTONIC, &monotonic), ETIMEDOUT);
    EQUAL(pthread_mutex_clocklock(mutexes, CLOCK_THREAD_CPUTIME_ID, &monotonic), EINVAL);
    EQUAL(pthread_mutex_destroy(mutexes), EBUSY);
    real = after_ms(CLOCK_REALTIME, NEVER_MS);
    monotonic = after_ms(CLOCK_MONOTONIC, NEVER_MS);
    for (long form = 0; form < 3; form++) {
        reach_stage(form + 1);
        if (form == 0)
            while (pthread_mutex_trylock(&mutexes[0]) == EBUSY) sleep_ms(1);
        if (form == 1) OK(pthread_mutex_timedlock(&mutexes[1], &real));
        if (form == 2) OK(pthread_mutex_clocklock(&mutexes[2], CLOCK_MONOTONIC, &monotonic));
        EQUAL(values[form], form + 1);
        unlock(&mutexes[form]);
    }
}

int main(void) {
    for (long i = 0; i < 3; i++) lock(&mutexes[i]);
    pthread_t thread = start(contend);
    for (long i = 0; i < 3; i++) {
        await_stage(i + 1);
        values[i] = i + 1;
        unlock(&mutexes[i]);
    }
    join(thread);
    return passed();
}
