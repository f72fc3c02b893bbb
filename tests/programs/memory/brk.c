// There is one break: what a worker adds is usable by all, and is zero after shrinking and growing again.
#include "check.h"

static char *added;

static void grow(void) {
    CHECK(sbrk(-(uintptr_t)sbrk(0) % PAGE) != (void *)-1);
    added = sbrk(20 * PAGE);
    CHECK(added != (void *)-1 && all_bytes(added, 0, 20 * PAGE));
    memset(added, 1, 20 * PAGE);
}

static void shrink(void) { OK(brk(added)); }
static void warm_up(void) { free(malloc(1)); }

int main(void) {
    // glibc's malloc must have taken its share of the break before the program moves it.
    in_worker(warm_up);
    for (int round = 0; round < 2; round++) {
        in_worker(grow);
        EQUAL(syscall(SYS_brk, 0), added + 20 * PAGE);
        CHECK(all_bytes(added, 1, 20 * PAGE));
        in_worker(shrink);
        CHECK(sbrk(0) == added);
    }
    return passed();
}
