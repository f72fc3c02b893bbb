// Without SA_RESTART, a signal makes a blocked read, sleep, poll or sem_wait fail with EINTR.
#include "check.h"
#include <poll.h>

static void do_nothing(int) {}

static void block(void) {
    int ends[2];
    char byte;
    sem_t never;
    struct timespec left = {0, 0};
    OK(pipe(ends));
    OK(sem_init(&never, 0, 0));
    FAILS(read(ends[0], &byte, 1), EINTR);
    FAILS(nanosleep(&(struct timespec){1000, 0}, &left), EINTR);
    CHECK(left.tv_sec > 0);
    FAILS(poll(NULL, 0, -1), EINTR);
    FAILS(sem_wait(&never), EINTR);
    FAILS(pause(), EINTR);
    reach_stage(1);
}

int main(void) {
    on_signal(SIGUSR1, do_nothing, 0);
    pthread_t thread = start(block);
    for (; !stage_reached(1); sleep_ms(2)) pthread_kill(thread, SIGUSR1);
    join(thread);
    return passed();
}
