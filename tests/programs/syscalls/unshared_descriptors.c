// A thread that starts after the process took a table of descriptors for itself uses that table.
#include "check.h"

static int ends[2];

static void nothing(void) {}
static void work(void) { send_byte(ends[1]); }

int main(void) {
    in_worker(nothing);
    // Until the thread has gone altogether, nothing of it can be used again.
    sleep_ms(50);
    OK(close_range(3, ~0U, CLOSE_RANGE_UNSHARE));
    OK(pipe(ends));
    in_worker(work);
    receive_byte(ends[0]);
    return passed();
}
