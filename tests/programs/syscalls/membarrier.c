// membarrier in one thread makes another thread's earlier plain stores visible.
//
// memory: any (spinning)
#include "check.h"
#include <linux/membarrier.h>

static volatile long payload PAGE_ALIGNED, *flags;

static void publish(void) {
    payload = 42;
    flags[0] = 1;
    while (!flags[1]) {}
}

static void consume(void) {
    while (!flags[0]) {}
    OK(syscall(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED, 0, 0));
    EQUAL(payload, 42);
    flags[1] = 1;
}

static void enrol(void) { OK(syscall(SYS_membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED, 0, 0)); }

int main(void) {
    flags = (long *)map_pages(1, PROT_READ | PROT_WRITE, MAP_SHARED);
    in_worker(enrol);
    pthread_t publisher = start(publish);
    in_worker(consume);
    join(publisher);
    return passed();
}
