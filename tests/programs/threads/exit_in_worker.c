// exit in a worker runs the handlers, flushes the streams and gives the process its status.
//
// status: 7
#include "check.h"

static long value;

static void farewell(void) { printf("value %ld\n", value); }

static void leave(void) {
    value = 42;
    exit(7);
}

int main(void) {
    OK(atexit(farewell));
    puts("left in the buffer");
    start(sleep_forever);
    in_worker(leave);
    return 1;
}
