// Once any thread ignores SIGPIPE, a write to a closed pipe fails in every thread and kills none.
#include "check.h"

static void ignore(void) { CHECK(signal(SIGPIPE, SIG_IGN) == SIG_DFL); }

static void write_to_nobody(void) {
    int ends[2];
    await_stage(1);
    OK(pipe(ends));
    OK(close(ends[0]));
    FAILS(write(ends[1], "x", 1), EPIPE);
}

int main(void) {
    pthread_t older = start(write_to_nobody);
    in_worker(ignore);
    reach_stage(1);
    join(older);
    write_to_nobody();
    return passed();
}
