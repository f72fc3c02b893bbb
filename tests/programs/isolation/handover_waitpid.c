// One thread writes and then ends a child; the thread that waited for that child sees the write.
#include "check.h"

static pid_t child;
static long message;

static void write_and_kill(void) {
    await_stage(1);
    message = 42;
    OK(kill(child, SIGKILL));
    await_stage(2);
}

int main(void) {
    pid_t forked = fork();
    if (forked == 0) sleep_forever();
    child = forked;
    pthread_t thread = start(write_and_kill);
    message = 1;
    reach_stage(1);
    EQUAL(await_child(child), -SIGKILL);
    EQUAL(message, 42);
    reach_stage(2);
    join(thread);
    return passed();
}
