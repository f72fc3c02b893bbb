// Thread 1 makes exactly 200 sync calls and writes once more. Then it meets the fate that argument 1 names, while
// thread 2, which has made an unpublished write of its own, spins.
#include "check.h"

struct record {
    long published, unpublished;
};

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static long last_words[PAGE / sizeof(long)] PAGE_ALIGNED, bystander_words[PAGE / sizeof(long)] PAGE_ALIGNED;
static long rounds, *volatile nowhere;
static struct record *on_heap;
static volatile char *bystander_wrote;
static const char *fate;

static void stand_by(void) {
    bystander_words[0] = 555;
    *bystander_wrote = 1;
    for (;;) __asm__ volatile("pause");
}

static void meet_fate(void) {
    for (int i = 0; i < 100; i++) {
        lock(&mutex);
        on_heap->published = 1000 + ++rounds;
        unlock(&mutex);
    }
    while (!*bystander_wrote) sleep_ms(1);
    last_words[0] = 777;
    on_heap->unpublished = 888;
    __asm__ volatile("" : : : "memory");
    if (strcmp(fate, "crash") == 0) *nowhere = 1;
    if (strcmp(fate, "abort") == 0) abort();
    if (strcmp(fate, "terminate") == 0) kill(getpid(), SIGTERM);
    if (strcmp(fate, "kill") == 0) kill(getpid(), SIGKILL);
    sleep_forever();
}

int main(int, char **arguments) {
    fate = arguments[1];
    on_heap = calloc(1, sizeof *on_heap);
    bystander_wrote = map_pages(1, PROT_READ | PROT_WRITE, MAP_SHARED);
    dprintf(1, "%lu %lu\n", (uintptr_t)last_words, (uintptr_t)bystander_words);
    pthread_t doomed = start(meet_fate);
    start(stand_by);
    join(doomed);
    return last_words[0] + bystander_words[0];
}
