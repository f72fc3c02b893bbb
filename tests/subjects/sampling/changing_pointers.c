// Pointers that change in memory behind the back of the thread that stored them: by another thread, a signal handler,
// the kernel and a function that the runtime stands in for. Replay must not believe that they stay.
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/time.h>
#include <unistd.h>

enum { ROUNDS = 100000 };

static volatile long targets[2];
static volatile long *volatile global;
static volatile long *volatile *volatile on_stack;
static volatile int is_over;
static __thread volatile long *volatile by_handler;

static void *meddle(void *unused) {
    for (int round = 0; !is_over; round++) {
        global = *on_stack = &targets[1];
        if (round % 256 == 0) usleep(1);
    }
    return unused;
}

static void handle(int signal) { by_handler = &targets[signal == SIGALRM]; }

// The loaded pointer is gone before any sample can see it, so no contradiction would give a wrong one away.
static void store_and_follow(volatile long *volatile *place) {
    *place = &targets[0];
    for (volatile int pause = 0; pause < 2; pause++) {}
    __asm__ volatile("mov (%0), %%rax; mov (%%rax), %%rax; xor %%eax, %%eax" : : "r"(place) : "rax", "memory");
}

int main(void) {
    volatile long *volatile local = NULL;
    pthread_t meddler;
    int ends[2];
    on_stack = &local;
    signal(SIGALRM, handle);
    if (pipe(ends) || pthread_create(&meddler, NULL, meddle, NULL)) return 1;
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL);
    for (int round = 0; round < ROUNDS; round++) {
        store_and_follow(&global);
        store_and_follow(&local);
        store_and_follow(&by_handler);
    }
    is_over = 1;
    pthread_join(meddler, NULL);
    for (int round = 0; round < 200; round++) {
        volatile long *sent = &targets[1], *received = &targets[0];
        if (write(ends[1], &sent, sizeof sent) < 0 || read(ends[0], &received, sizeof received) < 0) return 1;
        *received = round;
        void *block = (void *)targets;
        if (posix_memalign(&block, 64, 64)) return 1;
        *(volatile char *)block = 1;
        free(block);
    }
}
