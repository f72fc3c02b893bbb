// Three workers pass a token around until the input ends, with five calls in each round, so that the release behind
// each acquire is known by its number. Each turn scribbles on as many pages as argument 1 says, and "ready" is printed
// in the round that argument 2 gives. All along, the main thread holds a mutex that thread 4 waits for.
#include "check.h"
#include <poll.h>

#define WORKERS 3

static pthread_mutex_t table_lock = PTHREAD_MUTEX_INITIALIZER, held = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t barrier;
static sem_t turns[WORKERS];
static unsigned char *table;
static long pages, ready_round, last_round = -1;

static void scribble(unsigned long *seed) {
    for (long i = 0; i < pages * 256; i++) {
        *seed = *seed * 6364136223846793005 + 1442695040888963407;
        table[(*seed >> 33) % (pages * PAGE)]++;
    }
}

static void *work(void *argument) {
    long index = (long)argument;
    unsigned long seed = index;
    for (long round = 0;; round++) {
        take(&turns[index]);
        lock(&table_lock);
        scribble(&seed);
        if (index == 0 && round == ready_round) dprintf(1, "ready %d\n", getpid());
        if (index == 0 && round >= ready_round && poll(&(struct pollfd){0, POLLIN, 0}, 1, 1) > 0) last_round = round;
        bool is_last = last_round == round;
        unlock(&table_lock);
        OK(sem_post(&turns[(index + 1) % WORKERS]));
        pthread_barrier_wait(&barrier);
        if (is_last) return NULL;
    }
}

static void wait_for_held(void) {
    lock(&held);
    unlock(&held);
}

int main(int, char **arguments) {
    pages = atol(arguments[1]);
    ready_round = atol(arguments[2]);
    table = calloc(pages, PAGE);
    OK(pthread_barrier_init(&barrier, NULL, WORKERS));
    for (long i = 0; i < WORKERS; i++) OK(sem_init(&turns[i], 0, i == 0));
    lock(&held);
    pthread_t workers[WORKERS];
    for (long i = 0; i < WORKERS; i++) workers[i] = spawn(work, (void *)i);
    pthread_t waiter = start(wait_for_held);
    for (long i = 0; i < WORKERS; i++) join(workers[i]);
    unlock(&held);
    join(waiter);
    return passed();
}
