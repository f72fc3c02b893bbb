// MAP_FIXED in a worker replaces a page that main has been using: anonymous by file, file by file, file by anonymous.
#include "check.h"

static char *pages, letter;

static void replace(void) {
    char name[] = {'f', letter, 0};
    int file = letter ? filled_file(name, letter, PAGE) : -1;
    int flags = MAP_PRIVATE | MAP_FIXED | (letter ? 0 : MAP_ANONYMOUS);
    CHECK(mmap(pages + PAGE, PAGE, PROT_READ | PROT_WRITE, flags, file, 0) == pages + PAGE);
}

int main(void) {
    static const char letters[] = {'a', 'b', 0, 0};
    pages = memset(private_pages(3), 1, 3 * PAGE);
    for (long i = 0; i < LENGTH(letters); i++) {
        pages[PAGE + 7] = 99;
        letter = letters[i];
        in_worker(replace);
        CHECK(all_bytes(pages + PAGE, letter, PAGE));
        CHECK(all_bytes(pages, 1, PAGE) && all_bytes(pages + 2 * PAGE, 1, PAGE));
    }
    return passed();
}
