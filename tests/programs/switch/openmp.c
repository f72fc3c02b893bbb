// OpenMP's reductions, critical sections, dynamic schedules and tasks give the sequential result.
//
// flags: -fopenmp
// memory: shared (atomics, futex, spinning)
#include "check.h"

static long squares[20000];

int main(void) {
    long sum = 0, entered = 0, tasks = 0;
#pragma omp parallel num_threads(3)
    {
#pragma omp for schedule(dynamic, 100)
        for (long i = 0; i < LENGTH(squares); i++) squares[i] = i * i;
#pragma omp for reduction(+ : sum)
        for (long i = 0; i < LENGTH(squares); i++) sum += squares[LENGTH(squares) - 1 - i];
#pragma omp critical
        entered++;
#pragma omp single
        for (int i = 0; i < 50; i++) {
#pragma omp task
#pragma omp atomic
            tasks++;
        }
    }
    EQUAL(sum, 2666466670000);
    EQUAL(entered, 3);
    EQUAL(tasks, 50);
    return passed();
}
