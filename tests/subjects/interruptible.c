// Counts the SIGINTs that it gets while three workers wait, and reports them after a line of input.
#include "check.h"

static sem_t interrupts;

static void note(int) { sem_post(&interrupts); }
static void linger(void) { await_stage(1); }

int main(void) {
    int extra;
    OK(sem_init(&interrupts, 0, 0));
    on_signal(SIGINT, note, SA_RESTART);
    pthread_t threads[] = {start(linger), start(linger), start(linger)};
    say("ready");
    take(&interrupts);
    say("interrupted");
    EQUAL(getchar(), '\n');
    reach_stage(1);
    for (long i = 0; i < LENGTH(threads); i++) join(threads[i]);
    OK(sem_getvalue(&interrupts, &extra));
    EQUAL(extra, 0);
    return passed();
}
