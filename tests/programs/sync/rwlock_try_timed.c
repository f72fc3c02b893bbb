// The try, timed and clock forms of a rwlock give glibc's errors, and acquire when they succeed.
#include "check.h"

static pthread_rwlock_t rwlock;
static long value;

static int attempt(long form, long delay) {
    struct timespec real = after_ms(CLOCK_REALTIME, delay), monotonic = after_ms(CLOCK_MONOTONIC, delay);
    switch (form) {
    case 0: return pthread_rwlock_tryrdlock(&rwlock);
    case 1: return pthread_rwlock_timedrdlock(&rwlock, &real);
    case 2: return pthread_rwlock_clockrdlock(&rwlock, CLOCK_MONOTONIC, &monotonic);
    case 3: return pthread_rwlock_trywrlock(&rwlock);
    case 4: return pthread_rwlock_timedwrlock(&rwlock, &real);
    default: return pthread_rwlock_clockwrlock(&rwlock, CLOCK_MONOTONIC, &monotonic);
    }
}

static void *contend(void *argument) {
    long form = (long)argument;
    int error;
    EQUAL(attempt(form, 2), form % 3 ? ETIMEDOUT : EBUSY);
    reach_stage(form + 1);
    while ((error = attempt(form, NEVER_MS)) == EBUSY) sleep_ms(1);
    OK(error);
    EQUAL(value, form + 1);
    OK(pthread_rwlock_unlock(&rwlock));
    return NULL;
}

int main(void) {
    OK(pthread_rwlock_init(&rwlock, NULL));
    for (long form = 0; form < 6; form++) {
        OK(pthread_rwlock_wrlock(&rwlock));
        EQUAL(pthread_rwlock_wrlock(&rwlock), EDEADLK);
        EQUAL(pthread_rwlock_rdlock(&rwlock), EDEADLK);
        pthread_t thread = spawn(contend, (void *)form);
        await_stage(form + 1);
        value = form + 1;
        OK(pthread_rwlock_unlock(&rwlock));
        join(thread);
    }
    OK(pthread_rwlock_destroy(&rwlock));
    return passed();
}
