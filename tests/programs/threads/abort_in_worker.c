// abort in a worker runs the program's handler and then ends the process.
//
// signal: SIGABRT
#include "check.h"

static void report(int) { say("handled"); }

int main(void) {
    on_signal(SIGABRT, report, 0);
    start(sleep_forever);
    in_worker(abort);
    return 1;
}
