// C11 threads, which glibc does not route through the pthread symbols, synchronise like their POSIX twins.
#include "check.h"
#include <threads.h>

static mtx_t mutex;
static cnd_t turn_changed;
static once_flag once = ONCE_FLAG_INIT;
static tss_t key;
static long turn, initialised, destroyed[3];

static void initialise(void) { initialised++; }
static void destroy(void *slot) { *(long *)slot = 1; }

static int work(void *argument) {
    long index = (long)argument;
    call_once(&once, initialise);
    EQUAL(initialised, 1);
    EQUAL(tss_set(key, &destroyed[index]), thrd_success);
    for (int i = 0; i < 50; i++) {
        EQUAL(mtx_lock(&mutex), thrd_success);
        while (turn % 3 != index) EQUAL(cnd_wait(&turn_changed, &mutex), thrd_success);
        turn++;
        EQUAL(cnd_broadcast(&turn_changed), thrd_success);
        EQUAL(mtx_unlock(&mutex), thrd_success);
    }
    if (index == 0) thrd_exit(-1);
    return index - 1;
}

int main(void) {
    thrd_t threads[3];
    EQUAL(mtx_init(&mutex, mtx_plain), thrd_success);
    EQUAL(cnd_init(&turn_changed), thrd_success);
    EQUAL(tss_create(&key, destroy), thrd_success);
    for (long i = 0; i < 3; i++) EQUAL(thrd_create(&threads[i], work, (void *)i), thrd_success);
    for (long i = 0; i < 3; i++) {
        int result;
        EQUAL(thrd_join(threads[i], &result), thrd_success);
        EQUAL(result, i - 1);
        EQUAL(destroyed[i], 1);
    }
    EQUAL(turn, 150);
    cnd_destroy(&turn_changed);
    mtx_destroy(&mutex);
    return passed();
}
