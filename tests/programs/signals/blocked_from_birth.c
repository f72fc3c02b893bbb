// A thread that is created with signals blocked can wait for those sent before it first runs, even if its creator
// would have ignored them.
#include "check.h"

#define ROUNDS 50

static sigset_t awaited;

static void *await_signal(void *unused) {
    (void)unused;
    return (void *)(long)sigtimedwait(&awaited, NULL, &(struct timespec){.tv_sec = 20});
}

static void signal_newborns(int number) {
    pthread_attr_t attributes, plain;
    awaited = only_signal(number);
    OK(pthread_attr_init(&plain));
    OK(pthread_attr_init(&attributes));
    OK(pthread_attr_setsigmask_np(&attributes, &awaited));
    for (int round = 0; round < ROUNDS; round++) {
        bool by_default = round % 2;
        OK(pthread_setattr_default_np(by_default ? &attributes : &plain));
        pthread_t thread = spawn_with(by_default ? NULL : &attributes, await_signal, NULL);
        OK(pthread_kill(thread, number));
        EQUAL(join(thread), number);
    }
    OK(pthread_setattr_default_np(&plain));
    OK(pthread_attr_destroy(&attributes));
}

static void work(void) {
    signal_newborns(SIGUSR1);
    signal_newborns(SIGUSR2);
    signal_newborns(SIGWINCH);
    signal_newborns(SIGTSTP);
}

int main(void) {
    CHECK(signal(SIGUSR1, SIG_IGN) != SIG_ERR);
    work();
    in_worker(work);
    return passed();
}
