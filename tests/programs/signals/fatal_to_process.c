// A signal whose default is to terminate ends every thread, also when only a worker can take it.
//
// signal: SIGTERM
#include "check.h"

static void accept_signal(void) {
    mask_signal(SIG_UNBLOCK, SIGTERM);
    sleep_forever();
}

int main(void) {
    mask_signal(SIG_BLOCK, SIGTERM);
    start(sleep_forever);
    pthread_t thread = start(accept_signal);
    say("terminating");
    OK(kill(getpid(), SIGTERM));
    join(thread);
    return 1;
}
