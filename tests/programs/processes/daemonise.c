// A daemon outlives the process that started it, and runs threads on its copy of the memory.
#include "check.h"

static long counter;

static void count(void) { counter++; }

int main(void) {
    int starter_alive[2];
    char byte;
    in_worker(count);
    OK(pipe(starter_alive));
    if (fork() != 0) return 0;
    OK(daemon(1, 1));
    OK(close(starter_alive[1]));
    EQUAL(read(starter_alive[0], &byte, 1), 0);
    in_worker(count);
    EQUAL(counter, 2);
    EQUAL(getsid(0), getpid());
    return passed();
}
