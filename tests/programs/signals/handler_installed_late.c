// A handler that one worker installs applies to threads that were already running, which can also query it.
#include "check.h"

static __thread volatile sig_atomic_t handled;

static void note(int) { handled++; }

static void install(void) { on_signal(SIGUSR1, note, SA_RESTART); }

static void raise_later(void) {
    struct sigaction current;
    await_stage(1);
    OK(sigaction(SIGUSR1, NULL, &current));
    CHECK(current.sa_handler == note && (current.sa_flags & SA_RESTART) && !(current.sa_flags & SA_SIGINFO));
    OK(raise(SIGUSR1));
    EQUAL(handled, 1);
}

int main(void) {
    pthread_t older = start(raise_later);
    in_worker(install);
    reach_stage(1);
    raise_later();
    join(older);
    return passed();
}
