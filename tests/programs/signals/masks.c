// A mask is inherited and then the thread's own, and a blocked signal stays pending until it is unblocked.
#include "check.h"

static volatile sig_atomic_t handled;

static void note(int) { handled++; }

static bool blocked(int number) {
    sigset_t set;
    OK(pthread_sigmask(SIG_BLOCK, NULL, &set));
    return sigismember(&set, number);
}

static void work(void) {
    sigset_t pending;
    CHECK(blocked(SIGUSR1) && !blocked(SIGUSR2));
    OK(raise(SIGUSR1));
    OK(sigpending(&pending));
    CHECK(sigismember(&pending, SIGUSR1) && handled == 0);
    mask_signal(SIG_UNBLOCK, SIGUSR1);
    EQUAL(handled, 1);
}

int main(void) {
    on_signal(SIGUSR1, note, 0);
    mask_signal(SIG_BLOCK, SIGUSR1);
    in_worker(work);
    CHECK(blocked(SIGUSR1));
    return passed();
}
