// A request waits while cancellation is disabled, and a lock is no cancellation point.
#include "check.h"

static long progress;

static void work(void) {
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    OK(pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL));
    reach_stage(1);
    await_stage(2);
    sleep_ms(1);
    OK(pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, NULL));
    lock(&mutex);
    free(malloc(MEGABYTE));
    unlock(&mutex);
    progress = 1;
    pthread_testcancel();
    progress = 2;
}

int main(void) {
    pthread_t thread = start(work);
    await_stage(1);
    OK(pthread_cancel(thread));
    reach_stage(2);
    CHECK(join(thread) == PTHREAD_CANCELED);
    EQUAL(progress, 1);
    return passed();
}
