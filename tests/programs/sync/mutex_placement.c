// A mutex works beside its data on a stack, on the heap, in thread-local storage and across a page boundary.
#include "check.h"

struct guarded {
    long before;
    pthread_mutex_t mutex;
    long after;
};

static struct guarded *current;
static __thread struct guarded in_tls;

static void count(long) {
    for (int i = 0; i < 200; i++) {
        lock(&current->mutex);
        current->before++;
        current->after++;
        unlock(&current->mutex);
    }
}

static void contend(struct guarded *place) {
    // Assigned, not initialised by a call: the mutex's bytes are the program's own writes.
    *place = (struct guarded){0, PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP, 0};
    lock(&place->mutex);
    OK(pthread_mutex_trylock(&place->mutex));
    unlock(&place->mutex);
    unlock(&place->mutex);
    current = place;
    in_workers(3, count);
    EQUAL(place->before, 600);
    EQUAL(place->after, 600);
}

static void work(void) {
    struct guarded on_stack, *on_heap = malloc(sizeof *on_heap);
    contend(&on_stack);
    contend(on_heap);
    contend(&in_tls);
    contend((struct guarded *)(private_pages(2) + PAGE - 24));
    free(on_heap);
}

int main(void) {
    in_worker(work);
    work();
    return passed();
}
