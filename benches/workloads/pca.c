// A covariance matrix. A thread takes the next row under a lock, and writes that row and the matching column, which
// touches a page of every other row.
#include "common.h"

enum { ROWS = 2000, COLUMNS = 2000 };
static int *matrix[ROWS], *covariance[ROWS], means[ROWS];
static pthread_mutex_t row_lock = PTHREAD_MUTEX_INITIALIZER;
static long next_row;

static void *average(void *thread) {
    struct range rows = share_of(ROWS, thread);
    for (long row = rows.first; row < rows.end; row++) {
        int sum = 0;
        for (long i = 0; i < COLUMNS; i++) sum += matrix[row][i];
        means[row] = sum / COLUMNS;
    }
    return NULL;
}

static long take_row(void) {
    pthread_mutex_lock(&row_lock);
    long row = next_row++;
    pthread_mutex_unlock(&row_lock);
    return row;
}

static void *covary(void *) {
    for (long row; (row = take_row()) < ROWS;)
        for (long other = row; other < ROWS; other++) {
            int sum = 0;
            for (long i = 0; i < COLUMNS; i++) sum += (matrix[row][i] - means[row]) * (matrix[other][i] - means[other]);
            covariance[row][other] = covariance[other][row] = sum / (COLUMNS - 1);
        }
    return NULL;
}

int main(int count, char **arguments) {
    uint64_t random = 1, hash = 0;
    read_arguments(count, arguments, 1);
    for (long row = 0; row < ROWS; row++) {
        matrix[row] = allocate(COLUMNS, sizeof(int));
        for (long i = 0; i < COLUMNS; i++) matrix[row][i] = next_random(&random) % 1000;
    }
    for (long row = 0; row < ROWS; row++) covariance[row] = allocate(ROWS, sizeof(int));
    run_threads(average);
    run_threads(covary);
    for (long row = 0; row < ROWS; row++)
        for (long other = 0; other < ROWS; other++) hash = mix(hash, covariance[row][other]);
    printf("%lx\n", hash);
    return 0;
}
