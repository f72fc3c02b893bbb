// The try, timed and clock joins fail while the thread lives, and acquire its writes when they succeed.
#include "check.h"

static long written[3];

static void *write_late(void *argument) {
    long index = (long)argument;
    await_stage(index + 1);
    written[index] = 10 + index;
    return &written[index];
}

static void work(void) {
    for (long form = 0; form < 3; form++) {
        pthread_t thread = spawn(write_late, (void *)form);
        struct timespec real = after_ms(CLOCK_REALTIME, 2), monotonic = after_ms(CLOCK_MONOTONIC, 2);
        void *result;
        EQUAL(pthread_tryjoin_np(thread, &result), EBUSY);
        EQUAL(pthread_timedjoin_np(thread, &result, &real), ETIMEDOUT);
        EQUAL(pthread_clockjoin_np(thread, &result, CLOCK_MONOTONIC, &monotonic), ETIMEDOUT);
        reach_stage(form + 1);
        real = after_ms(CLOCK_REALTIME, NEVER_MS);
        monotonic = after_ms(CLOCK_MONOTONIC, NEVER_MS);
        if (form == 0)
            while (pthread_tryjoin_np(thread, &result) == EBUSY) sleep_ms(1);
        if (form == 1) OK(pthread_timedjoin_np(thread, &result, &real));
        if (form == 2) OK(pthread_clockjoin_np(thread, &result, CLOCK_MONOTONIC, &monotonic));
        CHECK(result == &written[form]);
        EQUAL(written[form], 10 + form);
    }
}

int main(void) {
    in_worker(work);
    return passed();
}
