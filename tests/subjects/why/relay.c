// A number goes from a file through two threads into `result`. A third thread reads another file, and keeps to itself.
#include <fcntl.h>

#include "event.h"

static _Alignas(4096) char text[4096], unrelated[4096];
static _Alignas(4096) volatile long number[512], result[512];

static void *load(void *path) {
    int file = open(path, O_RDONLY);
    if (read(file, *(char *)path == 'n' ? text : unrelated, 16) <= 0) abort();
    return NULL;
}

static void *parse(void *unused) {
    number[0] = text[0] - '0';
    return unused;
}

static void *square(void *unused) {
    result[0] = number[0] * number[0];
    return unused;
}

int main(void) {
    void *(*stages[])(void *) = {load, load, parse, square};
    char *paths[] = {"other.txt", "number.txt", NULL, NULL};
    pthread_t threads[4];
    for (int i = 0; i < 4; i++) {
        pthread_create(&threads[i], NULL, stages[i], paths[i]);
        if (i > 0) pthread_join(threads[i], NULL);
    }
    pthread_join(threads[0], NULL);
    return 0;
}
