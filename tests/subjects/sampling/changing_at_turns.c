// In a deterministic run a pointer changes at its reader's turn, which may be a `pause`, long after it was written.
#include <pthread.h>
#include <unistd.h>

enum { ROUNDS = 300 };

static long targets[2];
static _Alignas(4096) long *volatile global;
static _Alignas(4096) pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

static void *meddle(void *unused) {
    for (int round = 0; round < ROUNDS / 10; round++) {
        if (round % 2) pthread_mutex_lock(&mutex);
        global = &targets[1];
        if (round % 2) pthread_mutex_unlock(&mutex);
        usleep(200);
    }
    return unused;
}

int main(void) {
    pthread_t meddler;
    if (pthread_create(&meddler, NULL, meddle, NULL)) return 1;
    for (int round = 0; round < ROUNDS; round++) {
        global = &targets[0];
        for (int look = 0; look < 3; look++) {
            // The loaded pointer is gone before any sample can see it.
            __asm__ volatile("pause; mov (%0), %%rax; mov (%%rax), %%rax; xor %%eax, %%eax"
                             :
                             : "r"(&global)
                             : "rax", "memory");
        }
    }
    return pthread_join(meddler, NULL);
}
