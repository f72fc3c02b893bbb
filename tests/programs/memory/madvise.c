// MADV_DONTNEED in a worker zeroes the pages for every thread, and advice that is only a hint changes nothing.
#include "check.h"

static char *pages;

static void advise(void) {
    pages[PAGE] = 2;
    OK(madvise(pages + PAGE, 2 * PAGE, MADV_DONTNEED));
    EQUAL(pages[PAGE], 0);
    OK(madvise(pages, 4 * PAGE, MADV_WILLNEED));
    OK(madvise(pages, 4 * PAGE, MADV_SEQUENTIAL));
    OK(madvise(pages + 3 * PAGE, PAGE, MADV_FREE));
    pages[3 * PAGE] = 3;
}

int main(void) {
    pages = memset(private_pages(4), 1, 4 * PAGE);
    in_worker(advise);
    CHECK(all_bytes(pages, 1, PAGE) && all_bytes(pages + PAGE, 0, 2 * PAGE) && pages[3 * PAGE] == 3);
    return passed();
}
