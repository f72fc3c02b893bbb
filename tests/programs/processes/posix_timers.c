// A timer that one thread created is armed and deleted by others, and notifies the process, a thread or a new thread.
//
// memory: shared (glibc starts a thread for SIGEV_THREAD)
#include "check.h"

static timer_t timer;
static struct sigevent event;
static sem_t notified;

static void notify(union sigval value) { OK(sem_post(value.sival_ptr)); }
static void create_timer(void) { OK(timer_create(CLOCK_MONOTONIC, &event, &timer)); }
static void arm_timer(void) { OK(timer_settime(timer, 0, &(struct itimerspec){.it_value = {0, 2000000}}, NULL)); }

static void await_timer(int how) {
    sigset_t set = only_signal(SIGUSR1);
    siginfo_t info;
    event = (struct sigevent){.sigev_notify = how, .sigev_signo = SIGUSR1, .sigev_value.sival_ptr = &notified};
    if (how == SIGEV_THREAD_ID) event._sigev_un._tid = gettid();
    if (how == SIGEV_THREAD) event.sigev_notify_function = notify;
    in_worker(create_timer);
    in_worker(arm_timer);
    if (how == SIGEV_THREAD) {
        take(&notified);
    } else {
        EQUAL(sigwaitinfo(&set, &info), SIGUSR1);
        CHECK(info.si_code == SI_TIMER && info.si_value.sival_ptr == &notified);
    }
    OK(timer_delete(timer));
}

static void work(void) {
    await_timer(SIGEV_SIGNAL);
    await_timer(SIGEV_THREAD_ID);
    await_timer(SIGEV_THREAD);
}

int main(void) {
    OK(sem_init(&notified, 0, 0));
    mask_signal(SIG_BLOCK, SIGUSR1);
    in_worker(work);
    return passed();
}
