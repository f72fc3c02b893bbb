// C11's threads and mutexes.
#include <threads.h>

#include "corpus.h"

// ThreadSanitizer does not know these threads.
static mtx_t mutex;
static long shared;

static int count(void *unused) {
    if (!RACY) mtx_lock(&mutex);
    shared++; // race on shared, by default too
    if (!RACY) mtx_unlock(&mutex);
    return unused != NULL;
}

int main(void) {
    thrd_t threads[2];
    mtx_init(&mutex, mtx_plain);
    for (int index = 0; index < 2; index++) thrd_create(&threads[index], count, NULL);
    for (int index = 0; index < 2; index++) thrd_join(threads[index], NULL);
}
