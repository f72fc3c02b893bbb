// When the thread that runs a once routine is cancelled, the next caller runs the routine.
#include "check.h"

static pthread_once_t once = PTHREAD_ONCE_INIT;
static long attempts;

static void initialise(void) {
    if (++attempts > 1) return;
    reach_stage(1);
    sleep_forever();
}

static void work(void) { OK(pthread_once(&once, initialise)); }

int main(void) {
    pthread_t first = start(work);
    await_stage(1);
    pthread_t second = start(work);
    OK(pthread_cancel(first));
    join(second);
    EQUAL(attempts, 2);
    CHECK(join(first) == PTHREAD_CANCELED);
    return passed();
}
