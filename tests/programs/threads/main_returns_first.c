// Returning from main ends threads that are blocked or computing.
//
// status: 4
// memory: any (a loop that looks like spinning)
#include "check.h"

static void wait_forever(void) { await_stage(2); }

static void compute_forever(void) {
    reach_stage(1);
    for (volatile unsigned long i = 0;; i++) {}
}

int main(void) {
    start(sleep_forever);
    start(wait_forever);
    start(compute_forever);
    await_stage(1);
    puts("left in the buffer");
    return 4;
}
