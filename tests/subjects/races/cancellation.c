// A cancelled thread's cleanup handler runs under the mutex, and before the join returns.
#include "corpus.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static long shared;

static void clean(void *held) {
    shared++;
    unlock(held);
}

static void wait_for_ever(void) {
    lock(&mutex);
    pthread_cleanup_push(clean, &mutex);
    for (;;) pthread_cond_wait(&never, &mutex);
    pthread_cleanup_pop(0);
}

int main(void) {
    pthread_t threads[] = {start(wait_for_ever), start(wait_for_ever)};
    later();
    for (int index = 0; index < 2; index++) pthread_cancel(threads[index]);
    for (int index = 0; index < 2; index++) join(threads[index]);
    shared++;
}
