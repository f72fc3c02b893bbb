// A wild write in a worker ends the process.
//
// signal: SIGSEGV
#include "check.h"

static long *volatile nowhere;

static void crash(void) { *nowhere = 1; }

int main(void) {
    say("crashing");
    start(sleep_forever);
    in_worker(crash);
    return 1;
}
