// The process lives on after main's pthread_exit: a worker joins main, takes signals, and its end runs atexit.
#include "check.h"

static pthread_t main_thread;
static long last_write;
static sem_t handled;

static void note(int) { sem_post(&handled); }
static void farewell(void) { passed(); }

static void outlive(void) {
    EQUAL(join(main_thread), 7);
    EQUAL(last_write, 42);
    OK(kill(getpid(), SIGUSR1));
    take(&handled);
    pid_t child = fork();
    if (child == 0) _exit(3);
    EQUAL(await_child(child), 3);
    OK(atexit(farewell));
}

int main(void) {
    OK(sem_init(&handled, 0, 0));
    on_signal(SIGUSR1, note, 0);
    main_thread = pthread_self();
    start(outlive);
    last_write = 42;
    pthread_exit((void *)7);
}
