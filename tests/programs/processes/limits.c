// A limit that one thread sets is reported to the others, and binds them.
#include "check.h"
#include <sys/resource.h>

static void lower_limit(void) {
    struct rlimit limit;
    OK(getrlimit(RLIMIT_NOFILE, &limit));
    limit.rlim_cur = 20;
    OK(setrlimit(RLIMIT_NOFILE, &limit));
    reach_stage(1);
}

static void meet_limit(void) {
    struct rlimit limit;
    await_stage(1);
    OK(getrlimit(RLIMIT_NOFILE, &limit));
    EQUAL(limit.rlim_cur, 20);
    EQUAL(dup2(0, 19), 19);
    FAILS(fcntl(0, F_DUPFD, 19), EMFILE);
}

int main(void) {
    pthread_t older = start(meet_limit);
    in_worker(lower_limit);
    join(older);
    meet_limit();
    in_worker(meet_limit);
    return passed();
}
