// A sum over a parallel loop, with and without a reduction.
// ThreadSanitizer does not see libgomp's synchronisation.
//
// flags: -fopenmp
#include "corpus.h"

static long sum, squares[400];

int main(void) {
#pragma omp parallel num_threads(3)
    {
#pragma omp for schedule(dynamic, 7)
        for (long index = 0; index < LENGTH(squares); index++) squares[index] = index * index;
#if RACY
#pragma omp for
#else
#pragma omp for reduction(+ : sum)
#endif
        for (long index = 0; index < LENGTH(squares); index++) {
            sum += squares[LENGTH(squares) - 1 - index]; // race on sum
            use(0);
        }
    }
    use(sum);
}
