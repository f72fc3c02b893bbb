// Buffers that the calling node has not touched, so that the kernel meets them protected.
#include "check.h"

// Zeros that straddle two pages.
static inline void *cold(long size) {
    char *pages = private_pages(size / PAGE + 3);
    return pages + PAGE - 8;
}

// A copy made in an earlier node.
static inline void *cold_copy(const void *source, long size) {
    void *copy = memcpy(cold(size), source, size);
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    lock(&mutex);
    unlock(&mutex);
    return copy;
}

static inline char *cold_text(const char *text) { return cold_copy(text, strlen(text) + 1); }

#define COLD(type) ((type *)cold(sizeof(type)))
#define COLD_VALUE(type, ...) ((type *)cold_copy(&(type){__VA_ARGS__}, sizeof(type)))
