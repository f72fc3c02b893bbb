// Data is written before a condition is signalled, or after.
#include "corpus.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static long data, ready;

static void produce(void) {
    if (!RACY) data = 1;
    lock(&mutex);
    ready = 1;
    pthread_cond_signal(&changed);
    unlock(&mutex);
    if (RACY) data = 1; // race on data
}

static void consume(void) {
    lock(&mutex);
    while (!ready) pthread_cond_wait(&changed, &mutex);
    unlock(&mutex);
    use(data); // race on data
}

int main(void) { return both(consume, produce); }
