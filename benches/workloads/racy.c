// One data race amid private work, for detection rates: racy global|register|held_chain|chain TIMES
// Two threads each do 200 rounds of work, and increment a shared count TIMES times at even intervals.
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

enum { ROUNDS = 200, WORDS = 1000 };

struct node {
    struct node *next;
    long count;
    // Each thread first touches the page here, so that a page trap does not give the racy access away.
    long own[2];
};

static struct node global;
static struct node *chain;
static long interval;

__attribute__((noipa)) static void work(unsigned *words, unsigned round) {
    for (int index = 0; index < WORDS; index++) words[index] = words[index] * 31 + round;
}

// `early` is a pointer that is loaded before each round's work, and `shared` one to the count.
#define WORKER(name, early, shared)                                \
    static void *name(void *argument) {                            \
        struct node *last = chain->next->next;                     \
        unsigned words[WORDS] = {0};                               \
        last->own[argument != NULL]++;                             \
        global.own[argument != NULL]++;                            \
        for (long round = 0; round < ROUNDS; round++) {            \
            struct node *loaded = early;                           \
            work(words, round);                                    \
            if (round % interval == interval / 2) shared->count++; \
            (void)loaded;                                          \
        }                                                          \
        return NULL;                                               \
    }

WORKER(through_global, NULL, (&global))
WORKER(through_register, NULL, last)
WORKER(through_held_chain, chain->next->next, loaded)
WORKER(through_chain, NULL, chain->next->next)

int main(int count, char **arguments) {
    if (count != 3 || atol(arguments[2]) < 1 || atol(arguments[2]) > ROUNDS) return 2;
    interval = ROUNDS / atol(arguments[2]);
    for (int length = 0; length < 3; length++) {
        struct node *node = calloc(1, sizeof *node);
        if (!node) return 1;
        node->next = chain;
        chain = node;
    }
    void *(*worker)(void *) = through_chain;
    if (strcmp(arguments[1], "global") == 0) worker = through_global;
    if (strcmp(arguments[1], "register") == 0) worker = through_register;
    if (strcmp(arguments[1], "held_chain") == 0) worker = through_held_chain;
    pthread_t threads[2];
    for (int index = 0; index < 2; index++) pthread_create(&threads[index], NULL, worker, index ? threads : NULL);
    for (int index = 0; index < 2; index++) pthread_join(threads[index], NULL);
}
