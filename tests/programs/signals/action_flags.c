// sa_mask, SA_NODEFER and SA_RESETHAND act as they do natively, and invalid actions are refused.
#include "check.h"

static sigset_t mask_in_handler;

static void note_mask(int) { pthread_sigmask(SIG_BLOCK, NULL, &mask_in_handler); }

static void work(void) {
    struct sigaction action = {.sa_handler = note_mask, .sa_mask = only_signal(SIGUSR2)};
    FAILS(sigaction(SIGKILL, &action, NULL), EINVAL);
    OK(sigaction(SIGUSR1, &action, NULL));
    OK(raise(SIGUSR1));
    CHECK(sigismember(&mask_in_handler, SIGUSR1) && sigismember(&mask_in_handler, SIGUSR2));
    on_signal(SIGUSR1, note_mask, SA_NODEFER | SA_RESETHAND);
    OK(raise(SIGUSR1));
    CHECK(!sigismember(&mask_in_handler, SIGUSR1) && !sigismember(&mask_in_handler, SIGUSR2));
}

int main(void) {
    in_worker(work);
    CHECK(signal(SIGUSR1, SIG_DFL) == SIG_DFL);
    return passed();
}
