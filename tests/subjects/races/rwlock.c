// Writing under a read lock.
#include "corpus.h"

static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static long shared;

static void get(void) {
    pthread_rwlock_rdlock(&rwlock);
    use(shared); // race on shared
    pthread_rwlock_unlock(&rwlock);
}

static void set(void) {
    (RACY ? pthread_rwlock_rdlock : pthread_rwlock_wrlock)(&rwlock);
    shared = 1; // race on shared
    pthread_rwlock_unlock(&rwlock);
}

int main(void) { return both(get, set); }
