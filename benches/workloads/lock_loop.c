// Lock, increment, unlock: as many times as argument 2 says, shared out among the threads.
#include "common.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static long rounds, counter;

static void *increment(void *thread) {
    struct range share = share_of(rounds, thread);
    for (long i = share.first; i < share.end; i++) {
        pthread_mutex_lock(&mutex);
        counter++;
        pthread_mutex_unlock(&mutex);
    }
    return NULL;
}

int main(int count, char **arguments) {
    read_arguments(count, arguments, 2);
    rounds = atol(arguments[2]);
    run_threads(increment);
    printf("%ld\n", counter);
    return 0;
}
