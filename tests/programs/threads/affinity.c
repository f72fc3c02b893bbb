// Affinity and scheduling policy, set by attribute or from outside, apply to that thread alone.
#include "check.h"

static cpu_set_t all, one;
static int chosen;

static void expect_cpus(pthread_t thread, const cpu_set_t *expected) {
    cpu_set_t actual;
    OK(pthread_getaffinity_np(thread, sizeof actual, &actual));
    CHECK(CPU_EQUAL(&actual, expected));
}

static void *work(void *) {
    expect_cpus(pthread_self(), &one);
    EQUAL(sched_getcpu(), chosen);
    reach_stage(1);
    await_stage(2);
    expect_cpus(pthread_self(), &all);
    EQUAL(sched_getscheduler(0), SCHED_BATCH);
    return NULL;
}

int main(void) {
    pthread_attr_t attributes;
    OK(sched_getaffinity(0, sizeof all, &all));
    for (int cpu = 0; cpu < CPU_SETSIZE; cpu++)
        if (CPU_ISSET(cpu, &all)) chosen = cpu;
    CPU_SET(chosen, &one);
    OK(pthread_attr_init(&attributes));
    OK(pthread_attr_setaffinity_np(&attributes, sizeof one, &one));
    pthread_t thread = spawn_with(&attributes, work, NULL);
    await_stage(1);
    expect_cpus(thread, &one);
    expect_cpus(pthread_self(), &all);
    OK(pthread_setaffinity_np(thread, sizeof all, &all));
    OK(pthread_setschedparam(thread, SCHED_BATCH, &(struct sched_param){0}));
    reach_stage(2);
    join(thread);
    return passed();
}
