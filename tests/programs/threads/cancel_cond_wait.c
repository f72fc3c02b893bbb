// A thread cancelled in a condition wait holds the mutex in its cleanup handler, and sees the data under it.
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static long value;

static void clean(void *) {
    value *= 2;
    unlock(&mutex);
}

static void wait_forever(void) {
    lock(&mutex);
    value = 1;
    reach_stage(1);
    pthread_cleanup_push(clean, NULL);
    for (;;) pthread_cond_wait(&never, &mutex);
    pthread_cleanup_pop(0);
}

int main(void) {
    pthread_t thread = start(wait_forever);
    await_stage(1);
    lock(&mutex);
    OK(pthread_cancel(thread));
    value = 21;
    unlock(&mutex);
    CHECK(join(thread) == PTHREAD_CANCELED);
    OK(pthread_mutex_trylock(&mutex));
    EQUAL(value, 42);
    return passed();
}
