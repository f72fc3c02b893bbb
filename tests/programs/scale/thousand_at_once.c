// A thousand threads live at the same time.
//
// exact: no
// quick: 300
#include "check.h"

enum { MOST = 1000 };
static pthread_barrier_t everyone;
static long threads = MOST, marks[MOST];

static void work(long index) {
    marks[index] = index + 1;
    pthread_barrier_wait(&everyone);
    EQUAL(marks[threads - 1 - index], threads - index);
}

int main(int arguments, char **size) {
    if (arguments > 1) threads = atol(size[1]);
    OK(pthread_barrier_init(&everyone, NULL, threads));
    in_workers(threads, work);
    return passed();
}
