// Pages that a worker marked are wiped in, or missing from, a child of main.
#include "fault.h"

static char *pages;

static void advise(void) {
    OK(madvise(pages, PAGE, MADV_WIPEONFORK));
    OK(madvise(pages + PAGE, PAGE, MADV_DONTFORK));
}

int main(void) {
    catch_faults();
    pages = memset(private_pages(3), 1, 3 * PAGE);
    in_worker(advise);
    pid_t child = fork();
    if (child == 0) {
        CHECK(pages[0] == 0 && read_faults(pages + PAGE) && pages[2 * PAGE] == 1);
        _exit(0);
    }
    OK(await_child(child));
    CHECK(all_bytes(pages, 1, 3 * PAGE));
    return passed();
}
