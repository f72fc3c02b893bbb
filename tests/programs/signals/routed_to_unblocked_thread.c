// A signal for the process goes to the one thread that does not block it, or waits until there is one.
#include "check.h"

static sem_t handled;
static pthread_t handled_by;

static void note(int) {
    handled_by = pthread_self();
    sem_post(&handled);
}

static void accept_signals(void) {
    mask_signal(SIG_UNBLOCK, SIGUSR1);
    await_stage(1);
}

static void send_to_process(void) { OK(kill(getpid(), SIGUSR1)); }

int main(void) {
    OK(sem_init(&handled, 0, 0));
    on_signal(SIGUSR1, note, 0);
    mask_signal(SIG_BLOCK, SIGUSR1);
    send_to_process();
    pthread_t taker = start(accept_signals);
    for (int i = 0; i < 6; i++) {
        if (i > 0) i % 2 ? send_to_process() : in_worker(send_to_process);
        take(&handled);
        CHECK(pthread_equal(handled_by, taker));
    }
    reach_stage(1);
    join(taker);
    return passed();
}
