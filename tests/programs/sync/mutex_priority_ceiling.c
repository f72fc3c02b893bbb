// One thread's change of a priority ceiling is seen by another.
#include "check.h"

static pthread_mutex_t mutex;

static void raise_ceiling(void) {
    int previous;
    OK(pthread_mutex_setprioceiling(&mutex, 9, &previous));
    EQUAL(previous, 5);
}

int main(void) {
    pthread_mutexattr_t attributes;
    int ceiling;
    OK(pthread_mutexattr_init(&attributes));
    OK(pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_PROTECT));
    OK(pthread_mutexattr_setprioceiling(&attributes, 5));
    OK(pthread_mutex_init(&mutex, &attributes));
    in_worker(raise_ceiling);
    OK(pthread_mutex_getprioceiling(&mutex, &ceiling));
    EQUAL(ceiling, 9);
    // Whether it can be locked depends on the scheduling policy and on privilege, so the native run decides.
    printf("lock gives %d\n", pthread_mutex_lock(&mutex));
    return passed();
}
