// A worker polls and reads a signalfd for signals sent to the process and to itself.
#include "check.h"
#include <poll.h>
#include <sys/signalfd.h>

static int signals;

static void read_signals(void) {
    struct signalfd_siginfo info;
    for (long i = 1; i <= 3; i++) {
        reach_stage(i);
        if (i == 2) EQUAL(poll(&(struct pollfd){signals, POLLIN, 0}, 1, -1), 1);
        EQUAL(read(signals, &info, sizeof info), sizeof info);
        EQUAL(info.ssi_signo, SIGUSR1);
        EQUAL(info.ssi_pid, getpid());
    }
}

int main(void) {
    sigset_t set = only_signal(SIGUSR1);
    mask_signal(SIG_BLOCK, SIGUSR1);
    signals = signalfd(-1, &set, 0);
    pthread_t thread = start(read_signals);
    for (long i = 1; i <= 3; i++) {
        await_stage(i);
        OK(i < 3 ? kill(getpid(), SIGUSR1) : pthread_kill(thread, SIGUSR1));
    }
    join(thread);
    return passed();
}
