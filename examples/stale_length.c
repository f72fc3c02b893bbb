// An atomicity violation: `copy_out` reads a buffer's length under its lock, and uses it under the lock again. In between,
// another thread shortens the buffer. By the time of the abort that thread is gone, so a core dump does not show it.
// Try it:
//     cc -g -pthread examples/stale_length.c -o stale_length
//     inspector record -- ./stale_length
//     inspector why out.cpg message.length
#include <assert.h>
#include <pthread.h>
#include <string.h>
#include <unistd.h>

struct buffer {
    pthread_mutex_t lock;
    int length;
    char text[64];
};

static struct buffer message = {.lock = PTHREAD_MUTEX_INITIALIZER};

// Pipes force the rare interleaving: a read returns once the other end is closed.
static int measured[2], erased[2];

static void await(const int *event) {
    char byte;
    while (read(event[0], &byte, 1) != 0) {}
}

static int length_of(struct buffer *buffer) {
    pthread_mutex_lock(&buffer->lock);
    int length = buffer->length;
    pthread_mutex_unlock(&buffer->lock);
    return length;
}

static void copy_out(struct buffer *buffer, char *to) {
    int length = length_of(buffer);
    close(measured[1]);
    await(erased);
    pthread_mutex_lock(&buffer->lock);
    assert(length <= buffer->length);
    memcpy(to, buffer->text, length);
    pthread_mutex_unlock(&buffer->lock);
}

static void erase(struct buffer *buffer, int count) {
    pthread_mutex_lock(&buffer->lock);
    buffer->length -= count;
    pthread_mutex_unlock(&buffer->lock);
}

static void *reader(void *unused) {
    char copy[64];
    copy_out(&message, copy);
    return unused;
}

static void *editor(void *unused) {
    await(measured);
    erase(&message, 5);
    close(erased[1]);
    return unused;
}

int main(void) {
    pthread_t threads[2];
    if (pipe(measured) || pipe(erased)) return 1;
    strcpy(message.text, "0123456789");
    message.length = 10;
    pthread_create(&threads[0], NULL, reader, NULL);
    pthread_create(&threads[1], NULL, editor, NULL);
    pthread_join(threads[0], NULL);
    pthread_join(threads[1], NULL);
    return 0;
}
