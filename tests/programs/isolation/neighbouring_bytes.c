// Threads that write alternate bytes of the same words never undo each other's writes.
#include "check.h"

enum { THREADS = 4, ROUNDS = 100 };
static volatile char bytes[2 * PAGE];

static void work(long index) {
    pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    for (int round = 0; round < ROUNDS; round++) {
        // The lock orders nothing between threads; it only makes their commits overlap.
        lock(&own);
        for (long i = index; i < LENGTH(bytes); i += THREADS) bytes[i]++;
        unlock(&own);
    }
}

int main(void) {
    in_workers(THREADS, work);
    CHECK(all_bytes((const char *)bytes, ROUNDS, sizeof bytes));
    return passed();
}
