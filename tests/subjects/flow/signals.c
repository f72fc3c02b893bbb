// Signal handlers that return and that jump away, system calls, the vdso, locks and the heap.
#include <setjmp.h>

#include "marks.h"

static volatile int handled;
static sigjmp_buf way_out;
static int *volatile nowhere;

static void count(int number) {
    for (int round = 0; round < number; round++) {
        handled += round % 2;
    }
}

static void leave(int number) { siglongjmp(way_out, number); }

static void work(void) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    signal(SIGUSR1, count);
    signal(SIGSEGV, leave);
    for (int round = 0; round < 3; round++) {
        raise(SIGUSR1);
        OK(pthread_mutex_lock(&lock));
        free(malloc(100));
        OK(pthread_mutex_unlock(&lock));
    }
    if (sigsetjmp(way_out, 1) == 0) {
        *nowhere = 1;
    }
    struct timespec now;
    OK(clock_gettime(CLOCK_MONOTONIC, &now));
}

int main(void) { return mark(work); }
