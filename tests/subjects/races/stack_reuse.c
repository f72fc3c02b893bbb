// Detached threads get each other's stacks and thread-local storage.
#include "corpus.h"

static __thread long local = 1;
static sem_t done;
static long shared[8];

static void *work(void *id) {
    volatile long buffer[64];
    for (long index = 0; index < LENGTH(buffer); index++) buffer[index] = local++;
    shared[RACY ? 0 : (long)id] = buffer[(long)id]; // race on shared
    errno = 0;
    sem_post(&done);
    return NULL;
}

int main(void) {
    sem_init(&done, 0, 0);
    for (long id = 0; id < LENGTH(shared); id++) {
        pthread_detach(spawn(work, (void *)id));
        sleep_ms(5);
    }
    for (long id = 0; id < LENGTH(shared); id++) take(&done);
    use(shared[0]);
}
