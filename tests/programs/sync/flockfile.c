// A stream's lock is recursive, keeps lines whole, and guards the program's own data too.
#include "check.h"

static long line;

static void find_it_held(void) { CHECK(ftrylockfile(stdout) != 0); }

static void print_lines(long index) {
    for (int i = 0; i < 50; i++) {
        if (index == 0)
            while (ftrylockfile(stdout)) sched_yield();
        else
            flockfile(stdout);
        printf("line %ld", line++);
        putc_unlocked('\n', stdout);
        funlockfile(stdout);
    }
}

int main(void) {
    flockfile(stdout);
    OK(ftrylockfile(stdout));
    funlockfile(stdout);
    in_worker(find_it_held);
    funlockfile(stdout);
    in_workers(3, print_lines);
    EQUAL(line, 150);
    return passed();
}
