// When the owner of a robust mutex ends, a waiter gets EOWNERDEAD and the owner's writes.
#include "check.h"

static pthread_mutex_t mutex;
static long value;

static void die_holding(void) {
    lock(&mutex);
    reach_stage(value + 1);
    sleep_ms(5);
    value++;
}

static void recover(void) {
    for (long round = 1; round <= 2; round++) {
        pthread_t owner = start(die_holding);
        await_stage(round);
        EQUAL(pthread_mutex_lock(&mutex), EOWNERDEAD);
        EQUAL(value, round);
        if (round == 1) OK(pthread_mutex_consistent(&mutex));
        unlock(&mutex);
        join(owner);
    }
    EQUAL(pthread_mutex_lock(&mutex), ENOTRECOVERABLE);
}

int main(void) {
    pthread_mutexattr_t attributes;
    OK(pthread_mutexattr_init(&attributes));
    OK(pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST));
    OK(pthread_mutex_init(&mutex, &attributes));
    in_worker(recover);
    return passed();
}
