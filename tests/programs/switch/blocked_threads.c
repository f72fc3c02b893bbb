// Threads that are blocked in a read, a condition wait, a lock and a sleep during the switch carry on undisturbed.
//
// memory: shared (atomics)
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static char buffer[6];
static int ends[2];
static long counter;

static void block(long how) {
    if (how == 0) EQUAL(read(ends[0], buffer, 5), 5);
    if (how == 1) await_stage(2);
    if (how == 2) {
        await_stage(1);
        lock(&mutex);
        unlock(&mutex);
    }
    if (how == 3) OK(usleep(40000));
    if (how == 4) {
        lock(&mutex);
        reach_stage(1);
        sleep_ms(20);
        __atomic_fetch_add(&counter, 1, __ATOMIC_SEQ_CST);
        unlock(&mutex);
        reach_stage(2);
        EQUAL(write(ends[1], "hello", 5), 5);
    }
    if (how < 3) EQUAL(counter, 1);
}

int main(void) {
    OK(pipe(ends));
    in_workers(5, block);
    OK(strcmp(buffer, "hello"));
    return passed();
}
