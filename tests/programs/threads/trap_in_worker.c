// A breakpoint of the program's own, with no handler, ends the process.
//
// signal: SIGTRAP
#include "check.h"

static void crash(void) { __asm__ volatile("int3"); }

int main(void) {
    say("trapping");
    in_worker(crash);
    return 1;
}
