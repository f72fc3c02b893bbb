// A worker that names itself when it drops its capabilities has dropped them.
//
// needs: root
#include "check.h"
#include <linux/capability.h>

static void work(void) {
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, gettid()};
    struct __user_cap_data_struct none[2] = {0};
    OK(close(open("forbidden", O_CREAT | O_WRONLY, 0)));
    OK(syscall(SYS_capset, &header, none));
    FAILS(open("forbidden", O_RDONLY), EACCES);
}

int main(void) {
    in_worker(work);
    return passed();
}
