// Peterson's lock, whose only trigger is the FENCE that the including program defines.
#include "check.h"

static volatile int wants[2], yielding;
static volatile long counter;

static void count(long side) {
    for (int i = 0; i < 500; i++) {
        wants[side] = 1;
        yielding = side;
        __asm__ volatile(FENCE : : : "memory", "cc");
        while (wants[!side] && yielding == side) usleep(1);
        counter++;
        wants[side] = 0;
    }
}

static int run_peterson(void) {
    in_workers(2, count);
    EQUAL(counter, 1000);
    return passed();
}
