// A sleep on the process's CPU clock, or on another thread's, ends through the work of that other thread.
#include "check.h"

static pthread_t burner;

static void burn(void) {
    while (!stage_reached(1)) burn_ms(2);
}

static void sleep_on(clockid_t clock) {
    long before = milliseconds(clock);
    OK(clock_nanosleep(clock, 0, &(struct timespec){0, 20000000}, NULL));
    CHECK(milliseconds(clock) >= before + 20);
    struct timespec deadline = after_ms(clock, 20);
    OK(clock_nanosleep(clock, TIMER_ABSTIME, &deadline, NULL));
    CHECK(milliseconds(clock) >= before + 40);
    EQUAL(clock_nanosleep(clock, 0, &(struct timespec){0, -1}, NULL), EINVAL);
}

static void work(void) {
    clockid_t clock;
    OK(pthread_getcpuclockid(burner, &clock));
    sleep_on(clock);
    sleep_on(CLOCK_PROCESS_CPUTIME_ID);
    reach_stage(1);
}

int main(void) {
    burner = start(burn);
    in_worker(work);
    join(burner);
    return passed();
}
