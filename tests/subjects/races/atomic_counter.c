// One thread forgets that the counter is atomic.
#include "corpus.h"

static long shared;

static void count(void) { __atomic_fetch_add(&shared, 1, __ATOMIC_SEQ_CST); } // race on shared

static void count_plainly(void) { shared++; } // race on shared

int main(void) { return both(count, RACY ? count_plainly : count); }
