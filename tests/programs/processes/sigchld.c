// The end of a worker's child raises SIGCHLD in the process, and the end of a thread does not.
#include "check.h"

static sem_t handled;
static pid_t reported;

static void note(int, siginfo_t *info, void *) {
    reported = info->si_pid;
    sem_post(&handled);
}

static void find_no_child(void) { FAILS(waitpid(-1, NULL, WNOHANG), ECHILD); }

static void work(void) {
    mask_signal(SIG_BLOCK, SIGCHLD);
    pid_t child = fork();
    if (child == 0) _exit(0);
    take(&handled);
    EQUAL(reported, child);
    OK(await_child(child));
}

int main(void) {
    OK(sem_init(&handled, 0, 0));
    on_signal_info(SIGCHLD, note, 0);
    in_worker(find_no_child);
    in_worker(work);
    sleep_ms(10);
    FAILS(sem_trywait(&handled), EAGAIN);
    find_no_child();
    return passed();
}
