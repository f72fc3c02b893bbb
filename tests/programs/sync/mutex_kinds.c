// Every type of mutex excludes, and carries a counter from holder to holder.
#include "check.h"

static pthread_mutex_t mutex;
static long counter;

static void count(long) {
    for (int i = 0; i < 300; i++) {
        lock(&mutex);
        counter++;
        unlock(&mutex);
    }
}

static void contend(int type, int protocol, int robustness, int sharing) {
    pthread_mutexattr_t attributes;
    OK(pthread_mutexattr_init(&attributes));
    OK(pthread_mutexattr_settype(&attributes, type));
    OK(pthread_mutexattr_setprotocol(&attributes, protocol));
    OK(pthread_mutexattr_setrobust(&attributes, robustness));
    OK(pthread_mutexattr_setpshared(&attributes, sharing));
    OK(pthread_mutex_init(&mutex, &attributes));
    counter = 0;
    in_workers(3, count);
    EQUAL(counter, 900);
    OK(pthread_mutex_destroy(&mutex));
}

int main(void) {
    int types[] = {PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_RECURSIVE, PTHREAD_MUTEX_ERRORCHECK, PTHREAD_MUTEX_ADAPTIVE_NP};
    for (long i = 0; i < LENGTH(types); i++)
        contend(types[i], PTHREAD_PRIO_NONE, PTHREAD_MUTEX_STALLED, PTHREAD_PROCESS_PRIVATE);
    contend(PTHREAD_MUTEX_NORMAL, PTHREAD_PRIO_INHERIT, PTHREAD_MUTEX_STALLED, PTHREAD_PROCESS_PRIVATE);
    contend(PTHREAD_MUTEX_NORMAL, PTHREAD_PRIO_NONE, PTHREAD_MUTEX_ROBUST, PTHREAD_PROCESS_PRIVATE);
    contend(PTHREAD_MUTEX_NORMAL, PTHREAD_PRIO_NONE, PTHREAD_MUTEX_STALLED, PTHREAD_PROCESS_SHARED);
    return passed();
}
