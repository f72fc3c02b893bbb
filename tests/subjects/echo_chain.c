// Echoes its input, a byte at a time, through a chain of threads.
#include "check.h"

#define WORKERS 3

static int links[WORKERS + 1][2] = {[0] = {0, -1}, [WORKERS] = {-1, 1}};

static void relay(long index) {
    for (char byte; read(links[index][0], &byte, 1) == 1;) EQUAL(write(links[index + 1][1], &byte, 1), 1);
    OK(close(links[index + 1][1]));
}

int main(void) {
    for (long i = 1; i < WORKERS; i++) OK(pipe(links[i]));
    in_workers(WORKERS, relay);
    return 0;
}
