// An ignored signal does not end `sigsuspend`, and a `select` that a handler ends says how much of its time is left.
#include "check.h"
#include <sys/select.h>

static volatile sig_atomic_t handled;

static void handle(int number) { handled = number; }

static void suspend(void) {
    sigset_t nothing;
    sigemptyset(&nothing);
    FAILS(sigsuspend(&nothing), EINTR);
    EQUAL(handled, SIGUSR1);
}

static void sleep_in_select(void) {
    struct timeval left = {NEVER_MS / 1000, 0};
    mask_signal(SIG_UNBLOCK, SIGUSR1);
    FAILS(select(0, NULL, NULL, NULL, &left), EINTR);
    CHECK(left.tv_sec < NEVER_MS / 1000);
    reach_stage(1);
    mask_signal(SIG_BLOCK, SIGUSR1);
}

int main(void) {
    on_signal(SIGUSR1, handle, 0);
    mask_signal(SIG_BLOCK, SIGUSR1);
    mask_signal(SIG_BLOCK, SIGURG);
    pthread_t thread = start(suspend);
    sleep_ms(10);
    OK(pthread_kill(thread, SIGURG));
    sleep_ms(10);
    OK(pthread_kill(thread, SIGUSR1));
    join(thread);

    thread = start(sleep_in_select);
    do {
        sleep_ms(10);
        pthread_kill(thread, SIGUSR1);
    } while (!stage_reached(1));
    join(thread);
    return passed();
}
