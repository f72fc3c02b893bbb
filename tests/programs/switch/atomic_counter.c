// The first atomic of several live threads ends isolation, and no increment is lost around the switch.
//
// memory: shared (atomics)
#include "check.h"

static long counter, plain[4];

static void count(long index) {
    plain[index] = index + 1;
    for (int i = 0; i < 20000; i++) __atomic_fetch_add(&counter, 1, __ATOMIC_RELAXED);
}

int main(void) {
    in_workers(4, count);
    EQUAL(counter, 80000);
    EQUAL(plain[0] + plain[1] + plain[2] + plain[3], 10);
    return passed();
}
