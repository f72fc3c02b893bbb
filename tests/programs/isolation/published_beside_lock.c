// As in GNU sort, a count beside a lock is advanced with plain stores, after the items that it covers. Whoever sees the
// count under the lock sees the items.
#include "check.h"

enum { ITEMS = 40000, BATCH = 700 };
static struct {
    pthread_mutex_t mutex;
    volatile long count;
} node PAGE_ALIGNED = {PTHREAD_MUTEX_INITIALIZER, 0};
static pthread_mutex_t elsewhere PAGE_ALIGNED = PTHREAD_MUTEX_INITIALIZER;
static volatile long *items;

static void produce(void) {
    for (long i = 0; i < ITEMS; i++) {
        items[i] = i + 1;
        node.count = i + 1;
        if (i % BATCH == 0) lock(&elsewhere), unlock(&elsewhere);
    }
}

static void consume(void) {
    for (long done = 0; done < ITEMS;) {
        lock(&node.mutex);
        for (; done < node.count; done++) EQUAL(items[done], done + 1);
        unlock(&node.mutex);
    }
}

int main(void) {
    items = (long *)private_pages(ITEMS * sizeof *items / PAGE + 1);
    lock(&node.mutex), unlock(&node.mutex);
    pthread_t consumer = start(consume);
    in_worker(produce);
    join(consumer);
    return passed();
}
