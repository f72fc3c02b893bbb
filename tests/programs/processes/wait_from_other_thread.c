// Any thread can wait for a child, by id or not, whether or not the thread that forked it still lives.
#include "check.h"
#include <sys/resource.h>

static pid_t child;

static void fork_child(void) {
    pid_t forked = fork();
    if (forked == 0) _exit(6);
    child = forked;
}

static void fork_and_linger(void) {
    fork_child();
    reach_stage(1);
    await_stage(2);
}

static void wait_for_any(void) {
    siginfo_t info;
    struct rusage usage;
    int status;
    OK(waitid(P_ALL, 0, &info, WEXITED | WNOWAIT));
    CHECK(info.si_pid == child && info.si_status == 6);
    EQUAL(wait4(-1, &status, 0, &usage), child);
    EQUAL(WEXITSTATUS(status), 6);
    FAILS(wait(NULL), ECHILD);
}

int main(void) {
    pthread_t lingering = start(fork_and_linger);
    await_stage(1);
    EQUAL(await_child(child), 6);
    in_worker(fork_child);
    in_worker(wait_for_any);
    fork_child();
    in_worker(wait_for_any);
    reach_stage(2);
    join(lingering);
    return passed();
}
