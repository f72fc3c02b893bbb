// Threads detached by attribute, by their creator and by themselves all run and hand over their results.
#include "check.h"

static sem_t finished;
static long results[30];

static void *work(void *argument) {
    long index = (long)argument;
    if (index % 3 == 2) OK(pthread_detach(pthread_self()));
    results[index] = index + 1;
    OK(sem_post(&finished));
    return NULL;
}

int main(void) {
    pthread_attr_t detached;
    OK(sem_init(&finished, 0, 0));
    OK(pthread_attr_init(&detached));
    OK(pthread_attr_setdetachstate(&detached, PTHREAD_CREATE_DETACHED));
    for (long i = 0; i < LENGTH(results); i++) {
        pthread_t thread = spawn_with(i % 3 == 0 ? &detached : NULL, work, (void *)i);
        if (i % 3 == 1) OK(pthread_detach(thread));
        take(&finished);
        EQUAL(results[i], i + 1);
    }
    return passed();
}
