// A worker's mapping is usable in main, faults there once it is unmapped, and is zero when mapped again.
#include "fault.h"

static char *pages;

static void map(void) {
    pages = private_pages(3);
    CHECK(all_bytes(pages, 0, 3 * PAGE));
    memset(pages, 1, 3 * PAGE);
}

static void unmap_middle(void) { OK(munmap(pages + PAGE, PAGE)); }

int main(void) {
    catch_faults();
    for (int round = 0; round < 5; round++) {
        in_worker(map);
        CHECK(all_bytes(pages, 1, 3 * PAGE));
        memset(pages, 2, 3 * PAGE);
        in_worker(unmap_middle);
        CHECK(read_faults(pages + PAGE));
        EQUAL(last_fault.si_code, SEGV_MAPERR);
        CHECK(pages[PAGE - 1] == 2 && pages[2 * PAGE] == 2);
        OK(munmap(pages, 3 * PAGE));
    }
    return passed();
}
