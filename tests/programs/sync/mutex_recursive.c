// A recursive mutex stays held until its last unlock, and only its owner can unlock it.
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;

static void find_it_held(void) {
    EQUAL(pthread_mutex_trylock(&mutex), EBUSY);
    EQUAL(pthread_mutex_unlock(&mutex), EPERM);
}

static void find_it_free(void) {
    OK(pthread_mutex_trylock(&mutex));
    unlock(&mutex);
}

static void work(void) {
    lock(&mutex);
    lock(&mutex);
    OK(pthread_mutex_trylock(&mutex));
    for (int depth = 3; depth > 0; depth--) {
        in_worker(find_it_held);
        unlock(&mutex);
    }
    in_worker(find_it_free);
}

int main(void) {
    in_worker(work);
    return passed();
}
