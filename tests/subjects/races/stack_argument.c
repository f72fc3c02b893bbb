// The loop's own counter is passed to each thread, or a copy of it.
#include "corpus.h"

static void *get(void *number) {
    use(*(volatile long *)number); // race on stack of T0
    return NULL;
}

int main(void) {
    pthread_t threads[2];
    long copies[2];
    volatile long index;
    for (index = 0; index < 2; index = index + 1) { // race on stack of T0
        copies[index] = index;
        threads[index] = spawn(get, RACY ? (void *)&index : &copies[index]);
    }
    join(threads[0]);
    join(threads[1]);
}
