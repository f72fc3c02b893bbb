// An order violation: the worker locks a mutex that another thread has yet to initialise. An argument makes it wait.
#include "event.h"

static struct {
    int is_ready;
    pthread_mutex_t lock;
} options;
static event initialised, used;

static void *work(void *waits) {
    if (waits) await(initialised);
    pthread_mutex_lock(&options.lock);
    if (!options.is_ready) abort();
    pthread_mutex_unlock(&options.lock);
    announce(used);
    return NULL;
}

static void *set_up(void *goes_first) {
    if (!goes_first) await(used);
    pthread_mutex_init(&options.lock, NULL);
    options.is_ready = 1;
    announce(initialised);
    return NULL;
}

int main(int count, char **arguments) {
    pthread_t worker, initialiser;
    prepare(initialised);
    prepare(used);
    pthread_create(&worker, NULL, work, arguments[count > 1 ? 1 : count]);
    pthread_create(&initialiser, NULL, set_up, arguments[count > 1 ? 1 : count]);
    pthread_join(worker, NULL);
    pthread_join(initialiser, NULL);
    return 0;
}
