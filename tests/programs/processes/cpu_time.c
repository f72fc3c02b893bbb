// The process's CPU clocks and usage count living and finished threads, and count none of them as children.
#include "check.h"
#include <sys/resource.h>
#include <sys/times.h>

static long used_ms(int who) {
    struct rusage usage;
    OK(getrusage(who, &usage));
    return (usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) * 1000 +
           (usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / 1000;
}

static void burn(void) { burn_ms(60); }

static void burn_and_linger(void) {
    burn();
    reach_stage(1);
    await_stage(2);
}

static void expect_both(void) {
    struct tms ticks;
    times(&ticks);
    CHECK(milliseconds(CLOCK_PROCESS_CPUTIME_ID) >= 110);
    CHECK(clock() >= 110 * (CLOCKS_PER_SEC / 1000));
    CHECK(used_ms(RUSAGE_SELF) >= 110);
    CHECK((ticks.tms_utime + ticks.tms_stime) * 1000 / sysconf(_SC_CLK_TCK) >= 80);
    CHECK(used_ms(RUSAGE_THREAD) + 100 <= used_ms(RUSAGE_SELF));
}

int main(void) {
    clockid_t worker_clock;
    long children = used_ms(RUSAGE_CHILDREN);
    in_worker(burn);
    pthread_t living = start(burn_and_linger);
    await_stage(1);
    expect_both();
    in_worker(expect_both);
    OK(pthread_getcpuclockid(living, &worker_clock));
    CHECK(milliseconds(worker_clock) >= 60);
    EQUAL(used_ms(RUSAGE_CHILDREN), children);
    reach_stage(2);
    join(living);
    return passed();
}
