// Every real-time signal is the program's to use, and queued ones arrive in order with none merged.
#include "check.h"

static volatile int received;

static void note(int, siginfo_t *info, void *) { EQUAL(info->si_value.sival_int, received++); }

static void work(void) {
    for (int number = SIGRTMIN; number <= SIGRTMAX; number++) {
        received = 0;
        on_signal_info(number, note, 0);
        mask_signal(SIG_BLOCK, number);
        for (int i = 0; i < 5; i++) OK(pthread_sigqueue(pthread_self(), number, (union sigval){.sival_int = i}));
        EQUAL(received, 0);
        mask_signal(SIG_UNBLOCK, number);
        EQUAL(received, 5);
    }
}

int main(void) {
    in_worker(work);
    return passed();
}
