// Critical sections exclude each other only if they have one name. Locks, atomics and single sections are there too.
// ThreadSanitizer does not see libgomp's synchronisation.
//
// flags: -fopenmp
#include <omp.h>

#include "corpus.h"

static long shared, locked, counted, chosen;

int main(void) {
    omp_lock_t lock;
    omp_init_lock(&lock);
#pragma omp parallel num_threads(3)
    {
#pragma omp single
        chosen = 7;
        omp_set_lock(&lock);
        locked += chosen;
        omp_unset_lock(&lock);
#pragma omp atomic
        counted++;
        if (RACY && omp_get_thread_num() == 1) {
#pragma omp critical(other)
            shared++; // race on shared
        } else {
#pragma omp critical
            shared++; // race on shared
        }
    }
}
