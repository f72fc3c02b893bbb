// A mapping keeps its contents, unpublished ones too, when a worker grows, moves or shrinks it.
#include "fault.h"

static char *pages;

static void grow(void) {
    pages[0] = 2;
    pages = mremap(pages, 2 * PAGE, 300 * PAGE, MREMAP_MAYMOVE);
    CHECK(pages != MAP_FAILED && all_bytes(pages + 2 * PAGE, 0, 298 * PAGE));
    pages[299 * PAGE] = 3;
}

static void move(void) {
    char *target = map_pages(300, PROT_NONE, MAP_PRIVATE);
    CHECK(mremap(pages, 300 * PAGE, 300 * PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, target) == target);
    CHECK(read_faults(pages));
    pages = target;
}

static void shrink(void) { CHECK(mremap(pages, 300 * PAGE, PAGE, 0) == pages); }

int main(void) {
    catch_faults();
    pages = memset(private_pages(2), 1, 2 * PAGE);
    in_worker(grow);
    CHECK(pages[0] == 2 && pages[PAGE] == 1 && pages[299 * PAGE] == 3);
    in_worker(move);
    CHECK(pages[0] == 2 && pages[PAGE] == 1 && pages[299 * PAGE] == 3);
    in_worker(shrink);
    CHECK(pages[0] == 2 && read_faults(pages + PAGE));
    return passed();
}
