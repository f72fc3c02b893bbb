// Each thread holds a mutex, but not the same one.
#include "corpus.h"

static pthread_mutex_t left = PTHREAD_MUTEX_INITIALIZER, right = PTHREAD_MUTEX_INITIALIZER;
static long shared;

static void set(long id) {
    pthread_mutex_t *mutex = RACY && id ? &right : &left;
    lock(mutex);
    shared = id + 1; // race on shared, by default too
    unlock(mutex);
}

int main(void) {
    in_workers(2, set);
    use(shared);
}
