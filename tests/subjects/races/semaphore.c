// A semaphore that starts at 2 lets both threads in.
#include "corpus.h"

static sem_t semaphore;
static long shared;

static void count(void) {
    take(&semaphore);
    shared++; // race on shared
    if (!RACY) sem_post(&semaphore);
}

int main(void) {
    sem_init(&semaphore, 0, RACY ? 2 : 1);
    return both(count, count);
}
