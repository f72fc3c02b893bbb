// Memory that held a contended mutex and condition variable serves as plain data, and then as a mutex again.
#include "check.h"

static union {
    struct {
        pthread_mutex_t mutex;
        pthread_cond_t changed;
        long turn;
    } sync;
    char bytes[128];
} memory;
static int fill;

static void take_turns(long side) {
    lock(&memory.sync.mutex);
    for (int i = 0; i < 20; i++) {
        while (memory.sync.turn % 2 != side) OK(pthread_cond_wait(&memory.sync.changed, &memory.sync.mutex));
        memory.sync.turn++;
        OK(pthread_cond_signal(&memory.sync.changed));
    }
    unlock(&memory.sync.mutex);
}

static void inspect(void) { CHECK(all_bytes(&memory, fill, sizeof memory)); }

int main(void) {
    for (int round = 0; round < 10; round++) {
        // Zeros are a valid mutex and condition variable, and are also what a stale copy of them holds.
        memset(&memory, 0, sizeof memory);
        pthread_t other = spawn(call_numbered, &(struct numbered_call){.function = take_turns, .index = 1});
        take_turns(0);
        join(other);
        EQUAL(memory.sync.turn, 40);
        fill = round % 2 ? 0xff : 0;
        memset(&memory, fill, sizeof memory);
        in_worker(inspect);
    }
    return passed();
}
