// A thread that spins on a volatile flag, set by a thread that spins too, sees it and the data before it.
//
// memory: any (spinning)
#include "check.h"

static volatile long flag PAGE_ALIGNED, payload PAGE_ALIGNED;

static void answer(void) {
    flag = 1;
    while (flag != 2) {}
    EQUAL(payload, 42);
    flag = 3;
}

int main(void) {
    pthread_t thread = start(answer);
    while (flag != 1) {}
    payload = 42;
    flag = 2;
    while (flag != 3) {}
    join(thread);
    return passed();
}
