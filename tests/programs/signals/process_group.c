// A signal to the process group runs the handler once, not once for each thread.
#include "check.h"

static sem_t handled;

static void note(int) { sem_post(&handled); }
static void linger(void) { await_stage(1); }

int main(void) {
    // A group of its own keeps the signal from whoever started the program.
    if (getpgrp() != getpid()) OK(setpgid(0, 0));
    OK(sem_init(&handled, 0, 0));
    on_signal(SIGUSR1, note, 0);
    pthread_t threads[] = {start(linger), start(linger), start(linger)};
    OK(kill(0, SIGUSR1));
    take(&handled);
    sleep_ms(20);
    reach_stage(1);
    for (long i = 0; i < LENGTH(threads); i++) join(threads[i]);
    FAILS(sem_trywait(&handled), EAGAIN);
    return passed();
}
