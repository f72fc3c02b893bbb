// Multiplies two square matrices the plain way: each thread writes a band of rows, and reads down every column.
#include "common.h"

enum { SIZE = 1250 };
static int (*left)[SIZE], (*right)[SIZE], (*product)[SIZE];

static void *multiply(void *thread) {
    struct range rows = share_of(SIZE, thread);
    for (long row = rows.first; row < rows.end; row++)
        for (long column = 0; column < SIZE; column++) {
            int sum = 0;
            for (long i = 0; i < SIZE; i++) sum += left[row][i] * right[i][column];
            product[row][column] = sum;
        }
    return NULL;
}

int main(int count, char **arguments) {
    uint64_t random = 1, hash = 0;
    read_arguments(count, arguments, 1);
    left = allocate(SIZE, sizeof *left);
    right = allocate(SIZE, sizeof *right);
    product = allocate(SIZE, sizeof *product);
    for (long row = 0; row < SIZE; row++)
        for (long column = 0; column < SIZE; column++) {
            left[row][column] = next_random(&random) % 100;
            right[row][column] = next_random(&random) % 100;
        }
    run_threads(multiply);
    for (long row = 0; row < SIZE; row++)
        for (long column = 0; column < SIZE; column++) hash = mix(hash, product[row][column]);
    printf("%lx\n", hash);
    return 0;
}
