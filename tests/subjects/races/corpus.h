// What the corpus shares. A program with marked lines is built twice, and races there only if RACY is 1.
#ifndef CORPUS_H
#define CORPUS_H

#include "check.h"

#ifndef RACY
#define RACY 0
#endif

// Lets the other threads go first, and orders nothing.
static inline void later(void) { sleep_ms(30); }

// Keeps the load that gave `value`.
#define use(value) __asm__ volatile("" : : "r"((long)(value)) : "memory")

static inline int both(void (*one)(void), void (*other)(void)) {
    pthread_t first = start(one), second = start(other);
    join(first);
    join(second);
    return 0;
}

#endif
