// No increment under a statically initialised mutex is lost, in a loop long enough to make its page hot.
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static long counter;

static void count(long) {
    for (int i = 0; i < 2500; i++) {
        lock(&mutex);
        counter++;
        unlock(&mutex);
    }
}

int main(void) {
    in_workers(4, count);
    EQUAL(counter, 10000);
    return passed();
}
