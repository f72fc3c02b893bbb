// Without an alternate stack, an overflow in a worker is fatal although there is a handler.
//
// signal: SIGSEGV
#include "overflow.h"

static void cannot_run(int) { _exit(1); }
static void work(void) { exit(overflow_stack()); }

int main(void) {
    on_signal(SIGSEGV, cannot_run, 0);
    say("overflowing");
    in_worker(work);
    return 1;
}
