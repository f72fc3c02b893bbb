// Tasks that depend on each other, and a recursion that waits for its own.
// ThreadSanitizer does not see libgomp's synchronisation.
//
// flags: -fopenmp
#include "corpus.h"

static long fibonacci(long n) {
    long left, right;
    if (n < 2) return n;
#pragma omp task shared(left)
    left = fibonacci(n - 1);
#pragma omp task shared(right)
    right = fibonacci(n - 2);
#pragma omp taskwait
    return left + right;
}

int main(void) {
    long value = 0;
#pragma omp parallel num_threads(3)
#pragma omp single
    for (int round = 0; round < 4; round++) {
#pragma omp task depend(inout : value) shared(value)
        value += fibonacci(10);
    }
    EQUAL(value, 220);
}
