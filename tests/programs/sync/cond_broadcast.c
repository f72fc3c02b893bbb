// One broadcast wakes every waiter, and the condition variable can be destroyed and freed right after it.
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t *released;
static long waiting, message;

static void wait_for_message(long) {
    lock(&mutex);
    if (++waiting == 6) reach_stage(1);
    while (!message) OK(pthread_cond_wait(released, &mutex));
    EQUAL(message, 42);
    unlock(&mutex);
}

static void broadcast(void) {
    await_stage(1);
    lock(&mutex);
    message = 42;
    OK(pthread_cond_broadcast(released));
    unlock(&mutex);
    OK(pthread_cond_destroy(released));
    free(released);
}

int main(void) {
    released = malloc(sizeof *released);
    OK(pthread_cond_init(released, NULL));
    pthread_t thread = start(broadcast);
    in_workers(6, wait_for_message);
    join(thread);
    return passed();
}
