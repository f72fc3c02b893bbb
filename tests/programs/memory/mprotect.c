// A protection that a worker sets on a mapping, a global or the heap binds a thread that was using the page.
#include "fault.h"

static char global[PAGE] PAGE_ALIGNED, *page;
static int protection;

static void protect(void) { OK(mprotect(page, PAGE, protection)); }

static void protect_in_worker(int wanted) {
    protection = wanted;
    in_worker(protect);
}

int main(void) {
    char *places[] = {private_pages(1), global, valloc(PAGE)};
    catch_faults();
    for (long i = 0; i < LENGTH(places); i++) {
        page = places[i];
        for (int round = 0; round < 20; round++) {
            page[0] = round;
            reach_stage(round);
        }
        protect_in_worker(PROT_READ);
        CHECK(page[0] == 19 && write_faults(page, 2));
        protect_in_worker(PROT_NONE);
        CHECK(read_faults(page));
        FAILS(write(filled_file("sink", 0, 0), page, 1), EFAULT);
        protect_in_worker(PROT_READ | PROT_WRITE);
        CHECK(page[0] == 19 && !write_faults(page, 3));
    }
    return passed();
}
