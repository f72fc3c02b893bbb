// Joining oneself or a detached thread gives glibc's errors.
#include "check.h"

static void linger(void) { await_stage(1); }

static void work(void) {
    EQUAL(pthread_join(pthread_self(), NULL), EDEADLK);
    pthread_t detached = start(linger);
    OK(pthread_detach(detached));
    EQUAL(pthread_join(detached, NULL), EINVAL);
    EQUAL(pthread_detach(detached), EINVAL);
    reach_stage(1);
}

int main(void) {
    in_worker(work);
    return passed();
}
