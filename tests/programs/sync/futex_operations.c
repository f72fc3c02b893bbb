// Time-outs, bit sets, requeueing, wake-and-modify and the error codes are the kernel's.
//
// memory: shared (futex)
#include "check.h"
#include <linux/futex.h>

static int first, second;

static void wait_on_first(void) { OK(syscall(SYS_futex, &first, FUTEX_WAIT_BITSET_PRIVATE, 0, NULL, NULL, 1)); }

static void work(void) {
    struct timespec brief = {0, 1000000}, soon = after_ms(CLOCK_MONOTONIC, 2);
    FAILS(syscall(SYS_futex, &first, FUTEX_WAIT_PRIVATE, 1, NULL), EAGAIN);
    FAILS(syscall(SYS_futex, &first, FUTEX_WAIT_PRIVATE, 0, &brief), ETIMEDOUT);
    FAILS(syscall(SYS_futex, &first, FUTEX_WAIT_BITSET_PRIVATE, 0, &soon, NULL, 1), ETIMEDOUT);
    FAILS(syscall(SYS_futex, (char *)&first + 1, FUTEX_WAIT_PRIVATE, 0, NULL), EINVAL);
    FAILS(syscall(SYS_futex, NULL, FUTEX_WAIT_PRIVATE, 0, NULL), EFAULT);
    pthread_t waiter = start(wait_on_first);
    while (syscall(SYS_futex, &first, FUTEX_CMP_REQUEUE_PRIVATE, 0, 1L, &second, 0) != 1) sleep_ms(1);
    EQUAL(syscall(SYS_futex, &second, FUTEX_WAKE_BITSET_PRIVATE, 1, NULL, NULL, 2), 0);
    int set_to_7 = FUTEX_OP(FUTEX_OP_SET, 7, FUTEX_OP_CMP_EQ, 0);
    EQUAL(syscall(SYS_futex, &first, FUTEX_WAKE_OP_PRIVATE, 1, 1L, &second, set_to_7), 1);
    join(waiter);
}

int main(void) {
    in_worker(work);
    EQUAL(second, 7);
    return passed();
}
