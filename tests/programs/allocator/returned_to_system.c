// The pages of a large freed block stop being resident.
//
// exact: no
#include "check.h"

enum { PAGES = 16384 };
static unsigned char resident[PAGES];

static long resident_pages(uintptr_t start) {
    long count = 0;
    if (mincore((void *)start, PAGES * PAGE, resident)) {
        EQUAL(errno, ENOMEM);
        return 0;
    }
    for (long i = 0; i < PAGES; i++) count += resident[i] & 1;
    return count;
}

static void work(void) {
    char *block = valloc(PAGES * PAGE);
    volatile uintptr_t start = (uintptr_t)block;
    for (long i = 0; i < PAGES; i++) block[i * PAGE] = 1;
    reach_stage(1);
    CHECK(resident_pages(start) > PAGES / 2);
    free(block);
    reach_stage(2);
    CHECK(resident_pages(start) < PAGES / 2);
}

int main(void) {
    in_worker(work);
    return passed();
}
