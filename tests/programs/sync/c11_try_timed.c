// The C11 try and timed calls answer with C11's own codes.
#include "check.h"
#include <threads.h>

static mtx_t mutex;
static cnd_t changed;
static long value;

static int contend(void *) {
    struct timespec soon = after_ms(CLOCK_REALTIME, 2), never = after_ms(CLOCK_REALTIME, NEVER_MS);
    EQUAL(mtx_trylock(&mutex), thrd_busy);
    EQUAL(mtx_timedlock(&mutex, &soon), thrd_timedout);
    reach_stage(1);
    EQUAL(mtx_timedlock(&mutex, &never), thrd_success);
    value = 1;
    EQUAL(cnd_signal(&changed), thrd_success);
    EQUAL(mtx_unlock(&mutex), thrd_success);
    return 0;
}

int main(void) {
    struct timespec soon = after_ms(CLOCK_REALTIME, 2), never = after_ms(CLOCK_REALTIME, NEVER_MS);
    thrd_t thread;
    EQUAL(mtx_init(&mutex, mtx_timed | mtx_recursive), thrd_success);
    EQUAL(cnd_init(&changed), thrd_success);
    EQUAL(mtx_trylock(&mutex), thrd_success);
    EQUAL(cnd_timedwait(&changed, &mutex, &soon), thrd_timedout);
    EQUAL(thrd_create(&thread, contend, NULL), thrd_success);
    EQUAL(thrd_detach(thread), thrd_success);
    await_stage(1);
    while (!value) EQUAL(cnd_timedwait(&changed, &mutex, &never), thrd_success);
    return passed();
}
