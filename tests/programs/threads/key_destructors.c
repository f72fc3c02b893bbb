// Key destructors run, in several rounds and for many keys, may synchronise, and their writes reach the joiner.
#include "check.h"

static pthread_key_t keys[40];
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static long calls, last_rounds[3];

static void destroy(void *value) {
    long *rounds = value;
    lock(&mutex);
    calls++;
    unlock(&mutex);
    if (++*rounds >= 40 && *rounds < 42) OK(pthread_setspecific(keys[0], value));
}

static void work(long index) {
    for (long i = 0; i < LENGTH(keys); i++) {
        CHECK(pthread_getspecific(keys[i]) == NULL);
        OK(pthread_setspecific(keys[i], &last_rounds[index]));
    }
}

int main(void) {
    for (long i = 0; i < LENGTH(keys); i++) OK(pthread_key_create(&keys[i], destroy));
    in_workers(3, work);
    EQUAL(calls, 3 * 42);
    for (long i = 0; i < 3; i++) EQUAL(last_rounds[i], 42);
    return passed();
}
