// Children forked amid locking and allocation find a usable heap, run atfork handlers, and start threads of their own.
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static long first PAGE_ALIGNED, second PAGE_ALIGNED;

static void take_lock(void) { lock(&mutex); }
static void drop_lock(void) { unlock(&mutex); }

static void update(long) {
    char *block = malloc(3000);
    lock(&mutex);
    EQUAL(first++, second++);
    unlock(&mutex);
    free(block);
}

static void churn(void) {
    for (; !stage_reached(1); usleep(50)) update(0);
}

static void fork_children(void) {
    for (int i = 0; i < 10; i++) {
        pid_t child = fork();
        if (child == 0) {
            long before = first;
            in_workers(2, update);
            _exit(first - before);
        }
        EQUAL(await_child(child), 2);
    }
    reach_stage(1);
}

int main(void) {
    OK(pthread_atfork(take_lock, drop_lock, drop_lock));
    pthread_t churner = start(churn);
    in_worker(fork_children);
    join(churner);
    return passed();
}
