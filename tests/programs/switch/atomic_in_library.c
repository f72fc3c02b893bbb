// An atomic in a linked library ends isolation.
//
// library: atomic_add.c
// memory: shared (atomics)
#include "check.h"

void atomic_add(long *counter);

static long counter;

static void count(long) {
    for (int i = 0; i < 20000; i++) atomic_add(&counter);
}

int main(void) {
    in_workers(3, count);
    EQUAL(counter, 60000);
    return passed();
}
