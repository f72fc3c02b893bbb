// A sequentially consistent flag hands over what was written before it.
#include <stdatomic.h>

#include "corpus.h"

static atomic_int ready;
static long data;

static void produce(void) {
    if (!RACY) data = 1;
    ready = 1;
    if (RACY) data = 1; // race on data
}

static void consume(void) {
    while (!ready) sched_yield();
    data = 2; // race on data
}

int main(void) {
    both(consume, produce);
    use(data);
}
