// A record lock belongs to the process: threads do not contend for it, and it outlives the thread that took it.
#include "check.h"

static int file;

static void take_lock(void) { OK(fcntl(file, F_SETLK, &(struct flock){.l_type = F_WRLCK})); }

int main(void) {
    file = filled_file("lock", 0, 10);
    in_worker(take_lock);
    pid_t child = fork();
    if (child == 0) {
        FAILS(fcntl(file, F_SETLK, &(struct flock){.l_type = F_WRLCK}), EAGAIN);
        _exit(0);
    }
    OK(await_child(child));
    take_lock();
    in_worker(take_lock);
    return passed();
}
