// Two threads count, with and without a mutex.
#include "corpus.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static long shared;

static void count(void) {
    for (int round = 0; round < 1000; round++) {
        if (!RACY) lock(&mutex);
        shared++; // race on shared, by default too
        use(0);
        if (!RACY) unlock(&mutex);
    }
}

int main(void) { return both(count, count); }
