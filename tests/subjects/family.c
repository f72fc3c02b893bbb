// With argument N, runs N workers at once. With none, runs one, which forks a child with 2 and spawns one with 3.
#include "check.h"
#include <spawn.h>

static char *program;

static void greet(long) { say("hello"); }

static void have_children(void) {
    pid_t forked = fork(), spawned;
    if (forked == 0) {
        in_workers(2, greet);
        exit(0);
    }
    OK(await_child(forked));
    OK(posix_spawn(&spawned, program, NULL, NULL, (char *[]){program, "3", NULL}, environ));
    OK(await_child(spawned));
    printf("children %d %d\n", forked, spawned);
}

int main(int count, char **arguments) {
    program = arguments[0];
    if (count > 1)
        in_workers(atol(arguments[1]), greet);
    else
        in_worker(have_children);
    return 0;
}
