// Four workers each write one byte in each of 256 new pages, half before a barrier and half after. The byte's place in
// its page is the page's number. It prints where the pages are and which cgroups it is in, then waits for its input.
#include "check.h"

#define WORKERS 4
#define PAGES 256

static pthread_barrier_t barrier;
static volatile char *memory;

static void __attribute__((noinline)) touch(long first, long end) {
    for (long page = first; page < end; page++) memory[page * PAGE + page] = 1;
}

static void work(long index) {
    touch(index * PAGES, index * PAGES + PAGES / 2);
    pthread_barrier_wait(&barrier);
    touch(index * PAGES + PAGES / 2, (index + 1) * PAGES);
}

int main(void) {
    memory = private_pages(WORKERS * PAGES);
    OK(pthread_barrier_init(&barrier, NULL, WORKERS));
    in_workers(WORKERS, work);
    char cgroups[4096] = "";
    CHECK(read(open("/proc/self/cgroup", O_RDONLY), cgroups, sizeof cgroups - 1) > 0);
    dprintf(1, "%smemory %lu\n", cgroups, (unsigned long)memory);
    while (getchar() != EOF) {}
    return passed();
}
