// A worker's vfork child can exec or exit, and the worker then goes on.
#include "check.h"

static void work(void) {
    pid_t child = vfork();
    if (child == 0) {
        execl("/bin/sh", "sh", "-c", "echo from the child; exit 3", NULL);
        _exit(127);
    }
    EQUAL(await_child(child), 3);
    child = vfork();
    if (child == 0) _exit(4);
    EQUAL(await_child(child), 4);
}

int main(void) {
    in_worker(work);
    work();
    return passed();
}
