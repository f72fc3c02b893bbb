// A thousand threads live at the same time.
//
// exact: no
#include "check.h"

enum { THREADS = 1000 };
static pthread_barrier_t everyone;
static long marks[THREADS];

static void work(long index) {
    marks[index] = index + 1;
    pthread_barrier_wait(&everyone);
    EQUAL(marks[THREADS - 1 - index], THREADS - index);
}

int main(void) {
    OK(pthread_barrier_init(&everyone, NULL, THREADS));
    in_workers(THREADS, work);
    return passed();
}
