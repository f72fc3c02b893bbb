// Threads that compute for many ticks without a sync call are not taken for spinners.
#include "check.h"

static volatile uint64_t states[2];

static void compute(long index) {
    for (long i = 0; i < 40000000; i++) states[index] = states[index] * 6364136223846793005 + 1;
}

int main(void) {
    in_workers(2, compute);
    CHECK(states[0] != 0 && states[0] == states[1]);
    return passed();
}
