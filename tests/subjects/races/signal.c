// A signal hands data to a thread that waits for it, and another hands it back to a handler.
// ThreadSanitizer does not take signals as order.
#include "corpus.h"

static pthread_t main_thread;
static sigset_t first, none;
static long data;

static void handle(int number) { data += number; } // race on data

static void relay(void) {
    int number;
    sigwait(&first, &number);
    if (!RACY) data++;
    pthread_kill(main_thread, SIGUSR2);
    if (RACY) data++; // race on data
}

int main(void) {
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, NULL);
    sigaddset(&first, SIGUSR1);
    on_signal(SIGUSR2, handle, 0);
    main_thread = pthread_self();
    pthread_t thread = start(relay);
    data++;
    pthread_kill(thread, SIGUSR1);
    sigsuspend(&none);
    join(thread);
}
