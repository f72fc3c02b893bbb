// flock and open-file-description locks guard memory as a mutex would.
#include "check.h"
#include <sys/file.h>

static long counters[2];

static void count(long) {
    int file = open("lock", O_RDWR | O_CREAT, 0600);
    for (int i = 0; i < 100; i++) {
        OK(flock(file, LOCK_EX));
        counters[0]++;
        OK(flock(file, LOCK_UN));
        OK(fcntl(file, F_OFD_SETLKW, &(struct flock){.l_type = F_WRLCK}));
        counters[1]++;
        OK(fcntl(file, F_OFD_SETLK, &(struct flock){.l_type = F_UNLCK}));
    }
}

int main(void) {
    in_workers(3, count);
    EQUAL(counters[0], 300);
    EQUAL(counters[1], 300);
    return passed();
}
