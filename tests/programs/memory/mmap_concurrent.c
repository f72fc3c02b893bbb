// Threads that map and unmap at the same time never get the same or dirty pages.
#include "check.h"

static void work(long index) {
    for (long i = 0; i < 60; i++) {
        long length = (1 + i % 5) * PAGE;
        char *pages = private_pages(length / PAGE);
        CHECK(all_bytes(pages, 0, length));
        memset(pages, index + 1, length);
        reach_stage(0);
        CHECK(all_bytes(pages, index + 1, length));
        pages[0] = 99;
        OK(munmap(pages, length));
    }
}

int main(void) {
    in_workers(4, work);
    return passed();
}
