// A syscall that no table lists gives the kernel's answer, and rare ones still reach protected memory.
#include "cold.h"

static void work(void) {
    FAILS(syscall(9999, cold(8)), ENOSYS);
    // The kernel may be built without these two, but it never finds their buffers at fault.
    char *name = cold(64);
    if (syscall(SYS_sysfs, 2, 0, name) == 0)
        CHECK(name[0] != 0);
    else
        EQUAL(errno, ENOSYS);
    int *policy = COLD_VALUE(int, -1);
    if (syscall(SYS_get_mempolicy, policy, NULL, 0L, NULL, 0L) == 0)
        CHECK(*policy >= 0);
    else
        CHECK(errno == ENOSYS || errno == EPERM);
}

int main(void) {
    in_worker(work);
    return passed();
}
