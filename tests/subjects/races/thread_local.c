// A thread's own variable is shared once its address is.
#include "corpus.h"

static __thread long local;
static long *mains;

static void count(void) { (*(RACY ? mains : &local))++; } // race on memory

int main(void) {
    mains = &local;
    return both(count, count);
}
