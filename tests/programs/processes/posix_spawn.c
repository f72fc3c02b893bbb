// posix_spawn applies its file actions, and reports a failed exec, which glibc passes back through shared memory.
#include "check.h"
#include <spawn.h>

static void work(long) {
    posix_spawn_file_actions_t actions;
    char *arguments[] = {"sh", "-c", strdup("echo $WORD"), NULL}, *environment[] = {"WORD=spawned", NULL};
    char reply[16] = "";
    pid_t child;
    int ends[2];
    OK(pipe2(ends, O_CLOEXEC));
    OK(posix_spawn_file_actions_init(&actions));
    OK(posix_spawn_file_actions_adddup2(&actions, ends[1], 1));
    OK(posix_spawnp(&child, "sh", &actions, NULL, arguments, environment));
    EQUAL(read(ends[0], reply, sizeof reply), 8);
    OK(strcmp(reply, "spawned\n"));
    OK(await_child(child));
    EQUAL(posix_spawn(&child, "./absent", NULL, NULL, arguments, environment), ENOENT);
}

int main(void) {
    in_workers(2, work);
    work(0);
    return passed();
}
