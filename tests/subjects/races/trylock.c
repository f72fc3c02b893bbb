// A try that fails orders nothing.
#include "corpus.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static long shared;

static void attempt(void) {
    bool has_lock = false;
    do {
        has_lock = pthread_mutex_trylock(&mutex) == 0;
    } while (!RACY && !has_lock && !usleep(1000));
    shared = 2; // race on shared
    if (has_lock) unlock(&mutex);
}

int main(void) {
    lock(&mutex);
    pthread_t thread = start(attempt);
    shared = 1; // race on shared
    if (RACY) join(thread);
    unlock(&mutex);
    if (!RACY) join(thread);
    use(shared);
}
