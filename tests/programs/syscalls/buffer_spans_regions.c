// One buffer may run from an anonymous mapping through a private file mapping into shared memory.
#include "check.h"

static char *pages;

static void work(void) { EQUAL(read(filled_file("input", 'i', 3 * PAGE), pages + 10, 3 * PAGE - 20), 3 * PAGE - 20); }

int main(void) {
    int both = PROT_READ | PROT_WRITE;
    pages = private_pages(3);
    CHECK(mmap(pages + PAGE, PAGE, both, MAP_PRIVATE | MAP_FIXED, filled_file("middle", 0, PAGE), 0) != MAP_FAILED);
    CHECK(mmap(pages + 2 * PAGE, PAGE, both, MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED, -1, 0) != MAP_FAILED);
    in_worker(work);
    CHECK(pages[9] == 0 && all_bytes(pages + 10, 'i', 3 * PAGE - 20) && pages[3 * PAGE - 10] == 0);
    return passed();
}
