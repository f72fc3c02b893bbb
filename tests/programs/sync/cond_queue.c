// A bounded queue hands every heap item from two producers to two consumers exactly once.
#include "check.h"

enum { ITEMS = 400, CAPACITY = 4 };
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t not_empty = PTHREAD_COND_INITIALIZER, not_full = PTHREAD_COND_INITIALIZER;
static long *queue[CAPACITY], head, tail, sums[2];

static void produce(void) {
    for (long i = 1; i <= ITEMS; i++) {
        long *item = malloc(sizeof *item);
        *item = i;
        lock(&mutex);
        while (tail - head == CAPACITY) OK(pthread_cond_wait(&not_full, &mutex));
        queue[tail++ % CAPACITY] = item;
        unlock(&mutex);
        OK(pthread_cond_signal(&not_empty));
    }
}

static void consume(long index) {
    for (long i = 0; i < ITEMS; i++) {
        lock(&mutex);
        while (tail == head) OK(pthread_cond_wait(&not_empty, &mutex));
        long *item = queue[head++ % CAPACITY];
        OK(pthread_cond_signal(&not_full));
        unlock(&mutex);
        sums[index] += *item;
        free(item);
    }
}

int main(void) {
    pthread_t first = start(produce), second = start(produce);
    in_workers(2, consume);
    join(first);
    join(second);
    EQUAL(sums[0] + sums[1], ITEMS * (ITEMS + 1));
    return passed();
}
