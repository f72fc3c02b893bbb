// A recursive mutex is held until its last unlock.
#include "corpus.h"

static pthread_mutex_t mutex = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static long shared;

static void count(void) {
    lock(&mutex);
    lock(&mutex);
    unlock(&mutex);
    if (RACY) unlock(&mutex);
    shared++; // race on shared
    if (!RACY) unlock(&mutex);
}

int main(void) { return both(count, count); }
