// Signals that land anywhere, in a lock, an allocation or a page trap too, lose no write of the thread or the handler.
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static sem_t handled;
static long counter, in_handlers[2], rounds[2];
static bool stopping;
static __thread long *handler_count;

static void note(int) {
    ++*handler_count;
    sem_post(&handled);
}

static void *work(void *argument) {
    long index = (long)argument;
    handler_count = &in_handlers[index];
    mask_signal(SIG_UNBLOCK, SIGUSR1);
    for (bool stop = false; !stop; rounds[index]++) {
        free(memset(malloc(5000), 1, 5000));
        lock(&mutex);
        counter++;
        stop = stopping;
        unlock(&mutex);
        if (rounds[index] % 16 == 0) usleep(1);
    }
    return NULL;
}

int main(void) {
    OK(sem_init(&handled, 0, 0));
    on_signal(SIGUSR1, note, 0);
    mask_signal(SIG_BLOCK, SIGUSR1);
    pthread_t threads[] = {spawn(work, (void *)0), spawn(work, (void *)1)};
    for (int i = 0; i < 400; i++) {
        OK(pthread_kill(threads[i % 2], SIGUSR1));
        take(&handled);
    }
    lock(&mutex);
    stopping = true;
    unlock(&mutex);
    join(threads[0]);
    join(threads[1]);
    EQUAL(counter, rounds[0] + rounds[1]);
    CHECK(in_handlers[0] == 200 && in_handlers[1] == 200);
    return passed();
}
