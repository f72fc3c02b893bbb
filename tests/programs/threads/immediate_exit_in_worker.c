// _exit in a worker ends every thread at once and flushes nothing.
//
// status: 8
// deterministic: no (the standard streams are flushed when threads start)
#include "check.h"

static void leave(void) { _exit(8); }

int main(void) {
    say("flushed");
    puts("never flushed");
    start(sleep_forever);
    in_worker(leave);
    return 1;
}
