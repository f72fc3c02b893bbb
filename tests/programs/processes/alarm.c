// There is one alarm and one interval timer, which outlive the thread that set them.
#include "check.h"
#include <sys/time.h>

static sem_t rang;

static void note(int) { sem_post(&rang); }
static void set_alarm(void) { EQUAL(alarm(1000), 0); }

static void set_timer(void) {
    CHECK(alarm(0) > 0);
    OK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 5000}, {0, 5000}}, NULL));
}

int main(void) {
    struct itimerval timer;
    OK(sem_init(&rang, 0, 0));
    on_signal(SIGALRM, note, SA_RESTART);
    in_worker(set_alarm);
    in_worker(set_timer);
    for (int i = 0; i < 3; i++) take(&rang);
    OK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 0}, {0, 0}}, &timer));
    EQUAL(timer.it_interval.tv_usec, 5000);
    return passed();
}
