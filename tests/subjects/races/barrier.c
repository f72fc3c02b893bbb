// Six threads read their neighbours' cells, with one barrier a round or two.
#include "corpus.h"

enum { THREADS = 6 };
static pthread_barrier_t barrier;
static long cells[THREADS];

static void step(long id) {
    for (int round = 0; round < 2; round++) {
        cells[id] = round; // race on cells
        pthread_barrier_wait(&barrier);
        if (id == 0) later();
        use(cells[(id + 1) % THREADS]); // race on cells
        if (!RACY) pthread_barrier_wait(&barrier);
    }
}

int main(void) {
    pthread_barrier_init(&barrier, NULL, THREADS);
    in_workers(THREADS, step);
}
