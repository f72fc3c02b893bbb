// A handler sees what the sender wrote before it sent the signal.
#include "check.h"

static long message, seen;
static sem_t handled;

static void note_message(int) {
    seen = message++;
    sem_post(&handled);
}

static void receive(void) { await_stage(1); }

int main(void) {
    OK(sem_init(&handled, 0, 0));
    on_signal(SIGUSR1, note_message, 0);
    pthread_t thread = start(receive);
    for (long i = 1; i <= 50; i++) {
        message = 10 * i;
        OK(pthread_kill(thread, SIGUSR1));
        take(&handled);
        EQUAL(seen, 10 * i);
    }
    reach_stage(1);
    join(thread);
    return passed();
}
