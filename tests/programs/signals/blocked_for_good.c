// A thread that blocks every signal for good, glibc's own too, leaves those for the process to others and keeps the
// ignored ones that it is sent.
#include "check.h"

#include <ucontext.h>

static void (*block_everything)(void);

static void block_by_system_call(void) {
    const uint64_t all = UINT64_MAX;
    OK(syscall(SYS_rt_sigprocmask, SIG_BLOCK, &all, NULL, sizeof all));
}

static void block_by_context(void) {
    ucontext_t context;
    volatile bool resumed = false;
    OK(getcontext(&context));
    if (resumed) return;
    resumed = true;
    memset(&context.uc_sigmask, 0xff, sizeof context.uc_sigmask);
    OK(setcontext(&context));
}

static void await_signal(int number) {
    sigset_t set = only_signal(number);
    EQUAL(sigtimedwait(&set, NULL, &(struct timespec){.tv_sec = 20}), number);
}

static sem_t blocked, sent;

static void work(void) {
    block_everything();
    OK(sem_post(&blocked));
    take(&sent);
    await_signal(SIGWINCH);
}

static void signal_thread_that_uses(void (*method)(void)) {
    block_everything = method;
    mask_signal(SIG_UNBLOCK, SIGUSR1);
    pthread_t thread = start(work);
    mask_signal(SIG_BLOCK, SIGUSR1);
    take(&blocked);
    OK(pthread_kill(thread, SIGWINCH));
    OK(kill(getpid(), SIGUSR1));
    sleep_ms(20);
    await_signal(SIGUSR1);
    OK(sem_post(&sent));
    join(thread);
}

int main(void) {
    OK(sem_init(&blocked, 0, 0));
    OK(sem_init(&sent, 0, 0));
    signal_thread_that_uses(block_by_system_call);
    signal_thread_that_uses(block_by_context);
    return passed();
}
