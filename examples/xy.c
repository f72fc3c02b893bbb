// The two-thread example of the Inspector paper: x flows from the first thread to the second, and y flows back.
// Try it:
//     cc -g -pthread examples/xy.c -o xy
//     inspector record --exact -- ./xy
//     inspector graph out.cpg --dot | dot -Tsvg > xy.svg
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

// Reads are tracked by the page, so each variable has a page to itself.
#define OWN_PAGE _Alignas(4096)

static OWN_PAGE long x;
static OWN_PAGE long y = 1;
static OWN_PAGE pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

// Pipes force one interleaving. Closing a pipe moves no data and is no sync call, so it adds no edge to the graph.
static OWN_PAGE int first_done[2];
static OWN_PAGE int second_done[2];

static void announce(const int *event) { close(event[1]); }

static void await(const int *event) {
    char byte;
    while (read(event[0], &byte, 1) != 0) {}
}

static void *first(void *flag) {
    pthread_mutex_lock(&lock);
    if (flag == NULL)
        x = ++y;
    else
        x = ++y + 5;
    pthread_mutex_unlock(&lock);

    announce(first_done);
    await(second_done);

    pthread_mutex_lock(&lock);
    y = y / 2;
    pthread_mutex_unlock(&lock);
    return NULL;
}

static void *second(void *unused) {
    await(first_done);

    pthread_mutex_lock(&lock);
    y = 2 * x;
    pthread_mutex_unlock(&lock);

    announce(second_done);
    return unused;
}

int main(void) {
    pthread_t threads[2];
    if (pipe(first_done) || pipe(second_done)) return 1;
    pthread_create(&threads[0], NULL, first, NULL);
    pthread_create(&threads[1], NULL, second, NULL);
    pthread_join(threads[0], NULL);
    pthread_join(threads[1], NULL);
    printf("x = %ld, y = %ld\n", x, y);
    return 0;
}
