// The kernel drops a terminal's stop signal in an orphaned process group, so every thread runs on, with or without main.
#include "check.h"

static pthread_t main_thread;

static void stop_group(void) {
    // The group that leads a session is orphaned.
    EQUAL(getpgrp(), getsid(0));
    OK(kill(0, SIGTSTP));
    sleep_ms(10);
}

static void outlive_main(void) {
    join(main_thread);
    stop_group();
    exit(passed());
}

int main(void) {
    in_worker(stop_group);
    main_thread = pthread_self();
    start(outlive_main);
    pthread_exit(NULL);
}
