// exec in a worker ends the other threads and keeps the process id, that worker's mask, and what is ignored.
//
// status: 9
#include "check.h"

static char *program;

static void replace_process(void) {
    char process[16];
    snprintf(process, sizeof process, "%d", getpid());
    FAILS(execl("./absent", "absent", NULL), ENOENT);
    mask_signal(SIG_BLOCK, SIGUSR1);
    signal(SIGUSR2, SIG_IGN);
    execl(program, program, process, NULL);
    abort();
}

static void check_inheritance(void) {
    sigset_t mask;
    OK(pthread_sigmask(SIG_BLOCK, NULL, &mask));
    CHECK(sigismember(&mask, SIGUSR1) && !sigismember(&mask, SIGSEGV) && !sigismember(&mask, SIGTERM));
    CHECK(signal(SIGUSR2, SIG_DFL) == SIG_IGN);
    say("replaced");
}

int main(int count, char **arguments) {
    if (count == 2) {
        EQUAL(getpid(), atol(arguments[1]));
        in_worker(check_inheritance);
        return 9;
    }
    program = arguments[0];
    start(sleep_forever);
    in_worker(replace_process);
    return 1;
}
