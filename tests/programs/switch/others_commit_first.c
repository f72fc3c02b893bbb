// A thread that is computing, and runs no atomic itself, has its earlier writes published before another's atomic.
//
// memory: shared (atomics, spinning)
#include "check.h"

static long payload PAGE_ALIGNED, ready PAGE_ALIGNED;

static void publish(void) {
    payload = 42;
    __atomic_store_n(&ready, 1, __ATOMIC_RELEASE);
    while (__atomic_load_n(&ready, __ATOMIC_ACQUIRE) != 2) {}
}

static void consume(void) {
    for (long expected = 1; !__atomic_compare_exchange_n(&ready, &expected, 2, 0, __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE);)
        expected = 1;
    EQUAL(payload, 42);
}

int main(void) {
    pthread_t publisher = start(publish);
    sleep_ms(2);
    in_worker(consume);
    join(publisher);
    return passed();
}
