// The kernel can hand a priority-inheritance futex from thread to thread by their ids.
//
// memory: shared (futex)
#include "check.h"
#include <linux/futex.h>

static int owner;
static long counter;

static void count(long) {
    for (int i = 0; i < 200; i++) {
        OK(syscall(SYS_futex, &owner, FUTEX_LOCK_PI_PRIVATE, 0, NULL));
        EQUAL(owner & FUTEX_TID_MASK, gettid());
        counter++;
        OK(syscall(SYS_futex, &owner, FUTEX_UNLOCK_PI_PRIVATE));
    }
}

int main(void) {
    in_workers(3, count);
    EQUAL(counter, 600);
    return passed();
}
