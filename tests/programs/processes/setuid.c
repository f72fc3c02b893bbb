// A worker's change of groups and user applies to every thread, and threads still work afterwards.
//
// needs: root
#include "check.h"
#include <grp.h>

enum { NOBODY = 65534 };

static void expect_nobody(void) {
    gid_t groups[4];
    await_stage(1);
    CHECK(getuid() == NOBODY && geteuid() == NOBODY && getgid() == NOBODY);
    EQUAL(getgroups(4, groups), 1);
    FAILS(setuid(0), EPERM);
}

static void drop_privileges(void) {
    OK(seteuid(NOBODY));
    OK(seteuid(0));
    OK(setgroups(1, &(gid_t){NOBODY}));
    OK(setresgid(NOBODY, NOBODY, NOBODY));
    OK(setuid(NOBODY));
    reach_stage(1);
}

int main(void) {
    pthread_t older = start(expect_nobody);
    in_worker(drop_privileges);
    join(older);
    expect_nobody();
    in_worker(expect_nobody);
    return passed();
}
