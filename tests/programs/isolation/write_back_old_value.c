// Writing back the value that a thread's stale copy still holds is a change, and must be published.
#include "check.h"

static long value PAGE_ALIGNED;

static void work(long side) {
    for (long turn = side; turn < 400; turn += 2) {
        await_stage(turn);
        if (turn > 0) EQUAL(value, 2 - side);
        value = side + 1;
        reach_stage(turn + 1);
    }
}

int main(void) {
    in_workers(2, work);
    EQUAL(value, 2);
    return passed();
}
