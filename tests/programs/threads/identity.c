// All threads have one process id, parent, working directory, umask and descriptor table, and each its own thread id.
#include "check.h"

static pid_t process, parent;
static int opened;

static void work(void) {
    CHECK(getpid() == process && syscall(SYS_getpid) == process && getppid() == parent);
    CHECK(gettid() != process);
    OK(mkdir("inner", 0700));
    OK(chdir("inner"));
    umask(0123);
    opened = open("file", O_CREAT | O_WRONLY, 0600);
}

int main(void) {
    process = getpid();
    parent = getppid();
    EQUAL(gettid(), process);
    in_worker(work);
    OK(access("file", F_OK));
    EQUAL(umask(0), 0123);
    OK(close(opened));
    return passed();
}
