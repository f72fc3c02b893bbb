// A thread that only computes, trapping on page after page, can be cancelled at any instruction.
//
// memory: any (a loop that looks like spinning)
#include "check.h"

static volatile char pages[256 * PAGE];
static long cleaned;

static void clean(void *) { cleaned++; }

static void compute(void) {
    pthread_cleanup_push(clean, NULL);
    reach_stage(cleaned + 1);
    OK(pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL));
    for (long i = 0;; i += 37 * PAGE) pages[i % sizeof pages]++;
    pthread_cleanup_pop(0);
}

int main(void) {
    for (long round = 1; round <= 10; round++) {
        pthread_t thread = start(compute);
        await_stage(round);
        usleep(round * 200);
        OK(pthread_cancel(thread));
        CHECK(join(thread) == PTHREAD_CANCELED);
        EQUAL(cleaned, round);
    }
    return passed();
}
