// Atomics run before the first thread and after the last join do not end isolation.
#include "check.h"

static long counter;

__attribute__((noinline)) static void increment(void) { __atomic_fetch_add(&counter, 1, __ATOMIC_SEQ_CST); }

static void add_plainly(void) { counter += 10; }

int main(void) {
    increment();
    in_worker(add_plainly);
    increment();
    EQUAL(counter, 12);
    return passed();
}
