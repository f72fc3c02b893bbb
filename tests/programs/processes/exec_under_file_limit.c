// A program that is started under a limit on file sizes, too low for a recorded one, still runs.
#include "check.h"
#include <sys/resource.h>

static void work(void) {
    OK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){MEGABYTE, MEGABYTE}));
    execl("/bin/sh", "sh", "-c", "ulimit -f; echo $LD_PRELOAD", NULL);
}

int main(void) {
    in_worker(work);
    return 1;
}
