// Reads another thread's write 200,000 times, and fills a megabyte that it wrote, while a timer keeps interrupting.

#include "check.h"
#include <sys/time.h>

static volatile int value, ticks;
static char large[MEGABYTE];

__attribute__((noipa)) static void fill(void) {
    char *place = large;
    long count = sizeof large;
    __asm__ volatile("rep stosb" : "+D"(place), "+c"(count) : "a"(1) : "memory");
}

__attribute__((noipa)) static void produce(void) {
    value = 1;
    fill();
}

static void tick(int) { ticks++; }

int main(void) {
    in_worker(produce);
    on_signal(SIGALRM, tick, SA_RESTART);
    OK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL));
    for (int i = 0; i < 200000; i++) (void)value;
    fill();
    CHECK(ticks > 0);
    return passed();
}
