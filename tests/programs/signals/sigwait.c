// A worker takes the process's blocked signals with sigwait and its kin, sender and value included.
#include "check.h"

static void take_signals(void) {
    sigset_t set = only_signal(SIGTERM);
    siginfo_t info;
    int number;
    FAILS(sigtimedwait(&set, &info, &(struct timespec){0, 1000000}), EAGAIN);
    reach_stage(1);
    OK(sigwait(&set, &number));
    EQUAL(number, SIGTERM);
    reach_stage(2);
    EQUAL(sigwaitinfo(&set, &info), SIGTERM);
    CHECK(info.si_code == SI_QUEUE && info.si_value.sival_int == 42 && info.si_pid == getpid());
}

int main(void) {
    mask_signal(SIG_BLOCK, SIGTERM);
    pthread_t thread = start(take_signals);
    await_stage(1);
    OK(kill(getpid(), SIGTERM));
    await_stage(2);
    OK(sigqueue(getpid(), SIGTERM, (union sigval){.sival_int = 42}));
    join(thread);
    return passed();
}
