// A correct hand-off through a flag that is polled between sleeps, so that no spin gives it away.
#include <stdatomic.h>

#include "check.h"

static _Alignas(4096) atomic_int ready;
static _Alignas(4096) volatile long data;

static void produce(void) {
    sleep_ms(20);
    data = 1;
    atomic_store_explicit(&ready, 1, memory_order_release);
}

static void consume(void) {
    while (!atomic_load_explicit(&ready, memory_order_acquire)) sleep_ms(5);
    data += 2;
}

int main(void) {
    pthread_t consumer = start(consume);
    join(start(produce));
    join(consumer);
}
