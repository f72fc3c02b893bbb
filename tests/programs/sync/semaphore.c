// Two semaphores pass a value back and forth, through each form of waiting.
#include "check.h"

static sem_t turns[2];
static long ball;

static void play(long side) {
    struct timespec real = after_ms(CLOCK_REALTIME, NEVER_MS), monotonic = after_ms(CLOCK_MONOTONIC, NEVER_MS);
    for (long i = 0; i < 200; i++) {
        if (i % 4 == 0) OK(sem_wait(&turns[side]));
        if (i % 4 == 1) OK(sem_timedwait(&turns[side], &real));
        if (i % 4 == 2) OK(sem_clockwait(&turns[side], CLOCK_MONOTONIC, &monotonic));
        if (i % 4 == 3)
            while (sem_trywait(&turns[side])) usleep(100);
        EQUAL(ball++, 2 * i + side);
        OK(sem_post(&turns[!side]));
    }
}

int main(void) {
    int value;
    OK(sem_init(&turns[0], 0, 1));
    OK(sem_init(&turns[1], 0, 0));
    in_workers(2, play);
    EQUAL(ball, 400);
    OK(sem_getvalue(&turns[0], &value));
    EQUAL(value, 1);
    OK(sem_destroy(&turns[0]));
    return passed();
}
