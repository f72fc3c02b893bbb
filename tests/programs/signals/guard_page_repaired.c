// A handler that opens the faulting page and returns, as a collector's write barrier does, runs once for each page.
#include "check.h"

static char *pages;
static __thread volatile long faults;

static void open_page(int, siginfo_t *info, void *) {
    faults++;
    OK(mprotect((void *)((uintptr_t)info->si_addr & -PAGE), PAGE, PROT_READ | PROT_WRITE));
}

static void fill(long index) {
    memset(pages + index * 8 * PAGE, index + 1, 8 * PAGE);
    EQUAL(faults, 8);
}

int main(void) {
    pages = map_pages(16, PROT_NONE, MAP_PRIVATE);
    on_signal_info(SIGSEGV, open_page, 0);
    in_workers(2, fill);
    CHECK(all_bytes(pages, 1, 8 * PAGE) && all_bytes(pages + 8 * PAGE, 2, 8 * PAGE));
    return passed();
}
