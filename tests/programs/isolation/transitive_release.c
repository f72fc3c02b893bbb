// A write reaches a thread that synchronised only with a go-between, which never touched the page.
#include "check.h"

static sem_t turns[3];
static long value PAGE_ALIGNED;

static void work(long index) {
    for (long round = 0; round < 200; round++) {
        take(&turns[index]);
        if (index != 1) EQUAL(value++, 2 * round + index / 2);
        OK(sem_post(&turns[(index + 1) % 3]));
    }
}

int main(void) {
    for (long i = 0; i < 3; i++) OK(sem_init(&turns[i], 0, i == 0));
    in_workers(3, work);
    return passed();
}
