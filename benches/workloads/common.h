// What the workloads share. Each takes a thread count, is free of races, and prints a result that depends on all its
// work but not on timing.
#include <fcntl.h>
#include <math.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { MOST_THREADS = 256 };

static long threads;

static inline void require(int holds, const char *what) {
    if (holds) return;
    fprintf(stderr, "failed: %s\n", what);
    exit(1);
}

static inline void read_arguments(int count, char **arguments, int expected) {
    require(count == expected + 1, "the number of arguments");
    threads = atol(arguments[1]);
    require(threads >= 1 && threads <= MOST_THREADS, "a thread count from 1 to 256");
}

static inline void *allocate(size_t count, size_t size) {
    void *memory = calloc(count, size);
    require(memory != NULL, "calloc");
    return memory;
}

// Runs `routine` in each of the threads, with the thread's index as its argument.
static inline void run_threads(void *(*routine)(void *)) {
    pthread_t handles[MOST_THREADS];
    for (long i = 0; i < threads; i++) require(pthread_create(&handles[i], NULL, routine, (void *)i) == 0, "a thread");
    for (long i = 0; i < threads; i++) pthread_join(handles[i], NULL);
}

struct range {
    long first, end;
};

// A thread's even share of `count` items.
static inline struct range share_of(long count, void *thread) {
    return (struct range){count * (long)thread / threads, count * ((long)thread + 1) / threads};
}

static inline const unsigned char *map_input(const char *path, long *length) {
    int file = open(path, O_RDONLY);
    require(file >= 0, path);
    *length = lseek(file, 0, SEEK_END);
    void *contents = mmap(NULL, *length, PROT_READ, MAP_PRIVATE, file, 0);
    require(contents != MAP_FAILED, "mmap");
    close(file);
    return contents;
}

// A thread's share of a text, moved to the ends of lines.
static inline struct range lines_of(const unsigned char *text, long length, void *thread) {
    struct range share = share_of(length, thread);
    while (share.first > 0 && share.first < length && text[share.first - 1] != '\n') share.first++;
    while (share.end > 0 && share.end < length && text[share.end - 1] != '\n') share.end++;
    return share;
}

static inline uint64_t next_random(uint64_t *state) {
    *state = *state * 6364136223846793005 + 1442695040888963407;
    return *state >> 33;
}

// Strictly between 0 and 1.
static inline double next_fraction(uint64_t *state) { return (next_random(state) + 0.5) / (1L << 31); }

static inline uint64_t mix(uint64_t hash, uint64_t value) { return (hash ^ value) * 0x100000001b3; }
