// One thread tears a queue down while a consumer still uses it. It prints the address of the field that the consumer reads.
#include "event.h"

struct queue {
    long capacity;
    long *slots;
};

static struct queue *volatile fifo;
static event started, deleted;

static void *consume(void *unused) {
    struct queue *volatile queue = fifo;
    announce(started);
    await(deleted);
    if (fifo == NULL && queue->capacity != -1) *(volatile long *)unused = 1;
    return unused;
}

static void *tear_down(void *unused) {
    await(started);
    free(fifo->slots);
    free(fifo);
    fifo = NULL;
    announce(deleted);
    return unused;
}

int main(void) {
    pthread_t consumer, cleaner;
    prepare(started);
    prepare(deleted);
    if (!(fifo = malloc(sizeof *fifo))) return 1;
    fifo->capacity = 16;
    fifo->slots = calloc(16, sizeof(long));
    printf("%p\n", (void *)&fifo->capacity);
    fflush(stdout);
    pthread_create(&consumer, NULL, consume, NULL);
    pthread_create(&cleaner, NULL, tear_down, NULL);
    pthread_join(consumer, NULL);
    pthread_join(cleaner, NULL);
    return 0;
}
