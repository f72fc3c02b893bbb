// A short read changes only the bytes that it reports, so another thread's writes to the rest of the buffer survive.
#include "check.h"

static char buffer[3 * PAGE];
static int ends[2];

static void read_some(void) {
    reach_stage(1);
    EQUAL(read(ends[0], buffer, sizeof buffer), 5);
}

int main(void) {
    OK(pipe(ends));
    pthread_t thread = start(read_some);
    await_stage(1);
    sleep_ms(5);
    memset(buffer + 5, 'm', sizeof buffer - 5);
    EQUAL(write(ends[1], "rrrrr", 5), 5);
    join(thread);
    CHECK(all_bytes(buffer, 'r', 5));
    CHECK(all_bytes(buffer + 5, 'm', sizeof buffer - 5));
    return passed();
}
