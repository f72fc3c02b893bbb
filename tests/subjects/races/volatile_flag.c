// A volatile flag, or a semaphore.
#include "corpus.h"

static volatile int ready;
static sem_t semaphore;
static long data;

static void produce(void) {
    data = 1; // possible on data
    use(0);
    if (RACY) ready = 1; // possible on ready
    else sem_post(&semaphore);
}

static void consume(void) {
    if (!RACY) take(&semaphore);
    while (RACY && !ready) sched_yield(); // possible on ready
    use(0);
    use(data); // possible on data
}

int main(void) {
    sem_init(&semaphore, 0, 0);
    return both(consume, produce);
}
