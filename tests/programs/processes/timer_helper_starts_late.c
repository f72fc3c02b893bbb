// A timer notifies a new thread even if it expires before glibc's helper thread has run, and the helper's signal is
// ignored, as it is in any program that posix_spawn started.
//
// memory: shared (glibc starts a thread for SIGEV_THREAD)
#include "check.h"

#define HELPER_SIGNAL 32

static sem_t notified;

static void notify(union sigval value) { OK(sem_post(value.sival_ptr)); }

int main(void) {
    // glibc's sigaction refuses this signal.
    const unsigned long ignore[4] = {(unsigned long)SIG_IGN};
    OK(syscall(SYS_rt_sigaction, HELPER_SIGNAL, ignore, NULL, sizeof(long)));
    OK(sem_init(&notified, 0, 0));

    timer_t timer;
    struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_notify_function = notify};
    event.sigev_value.sival_ptr = &notified;
    OK(timer_create(CLOCK_MONOTONIC, &event, &timer));
    OK(timer_settime(timer, 0, &(struct itimerspec){.it_value = {0, 1}}, NULL));
    take(&notified);
    return passed();
}
