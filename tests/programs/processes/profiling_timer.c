// A CPU-time timer that main set counts the time of a worker, while main sleeps.
#include "check.h"
#include <sys/time.h>

static sem_t rang;

static void note(int) { sem_post(&rang); }

static void compute(void) {
    for (int i = 0; i < 500; i++) {
        burn_ms(10);
        if (sem_trywait(&rang) == 0) return;
    }
    CHECK(!"the timer expired");
}

int main(void) {
    OK(sem_init(&rang, 0, 0));
    on_signal(SIGPROF, note, SA_RESTART);
    on_signal(SIGVTALRM, note, SA_RESTART);
    OK(setitimer(ITIMER_PROF, &(struct itimerval){.it_value = {0, 30000}}, NULL));
    in_worker(compute);
    OK(setitimer(ITIMER_VIRTUAL, &(struct itimerval){.it_value = {0, 30000}}, NULL));
    in_worker(compute);
    return passed();
}
