// Forces an interleaving without a synchronisation call: a read returns once the pipe's other end is closed.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

typedef int event[2];

static inline void prepare(int *ends) {
    if (pipe(ends)) exit(1);
}

static inline void announce(const int *ends) { close(ends[1]); }

static inline void await(const int *ends) {
    char byte;
    while (read(ends[0], &byte, 1) != 0) {}
}
