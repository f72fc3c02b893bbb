// Threads read each other's cells after a barrier, or without one, in one region after another.
// ThreadSanitizer does not see libgomp's synchronisation.
//
// flags: -fopenmp
#include <omp.h>

#include "corpus.h"

static long cells[2];

int main(void) {
    for (int round = 0; round < 5; round++) {
#pragma omp parallel num_threads(2)
        {
            cells[omp_get_thread_num()] = round; // race on cells
#if !RACY
#pragma omp barrier
#endif
            use(cells[!omp_get_thread_num()]); // race on cells
        }
        cells[0] = cells[1] = 0;
    }
}
