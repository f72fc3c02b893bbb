// Two workers count in one cache line, and again in a line each. Then each hands a table to a reader of its own, and
// the main thread makes one of those wait for a lock.
#include "check.h"

enum { ROUNDS = 1000, TABLE = 16 * PAGE };

static struct {
    volatile long first, second;
} packed PAGE_ALIGNED;

static struct {
    volatile long count __attribute__((aligned(64)));
} padded[2] PAGE_ALIGNED;

static long guarded_total;
static pthread_mutex_t busy = PTHREAD_MUTEX_INITIALIZER, quiet = PTHREAD_MUTEX_INITIALIZER;
static char tables[2][TABLE] PAGE_ALIGNED;
static pthread_barrier_t filled;

static void work(long index) {
    for (long i = 0; i < ROUNDS && index < 2; i++) {
        ++*(index ? &packed.second : &packed.first);
        padded[index].count++;
    }
    if (index < 2) memset(tables[index], 1, TABLE);
    pthread_barrier_wait(&filled);
    if (index >= 2) CHECK(all_bytes(tables[index - 2], 1, TABLE));
}

static void add_when_free(void) {
    EQUAL(pthread_mutex_trylock(&busy), EBUSY);
    reach_stage(1);
    lock(&busy);
    guarded_total++;
    unlock(&busy);
}

int main(void) {
    packed.first = packed.second = 1;
    OK(pthread_barrier_init(&filled, NULL, 4));
    in_workers(4, work);
    lock(&quiet);
    unlock(&quiet);
    lock(&busy);
    pthread_t waiter = start(add_when_free);
    await_stage(1);
    sleep_ms(20);
    guarded_total++;
    unlock(&busy);
    join(waiter);
    return passed();
}
