// With every signal blocked, in a thread or in a handler, memory and syscalls work and the mask reads back whole.
#include "check.h"

static void use_memory_and_kernel(int) {
    sigset_t set;
    char *pages = memset(private_pages(8), 1, 8 * PAGE);
    OK(pthread_sigmask(SIG_BLOCK, NULL, &set));
    CHECK(sigismember(&set, SIGSEGV) && sigismember(&set, SIGSYS) && sigismember(&set, SIGTRAP));
    CHECK(sigismember(&set, SIGRTMAX) && sigismember(&set, SIGPROF) && sigismember(&set, SIGVTALRM));
    OK(munmap(pages, 8 * PAGE));
    say("used");
}

static void inherit(void) { use_memory_and_kernel(0); }

static void work(void) {
    struct sigaction action = {.sa_handler = use_memory_and_kernel};
    sigfillset(&action.sa_mask);
    OK(sigaction(SIGUSR1, &action, NULL));
    OK(raise(SIGUSR1));
    OK(pthread_sigmask(SIG_SETMASK, &action.sa_mask, NULL));
    use_memory_and_kernel(0);
    in_worker(inherit);
}

int main(void) {
    in_worker(work);
    return passed();
}
