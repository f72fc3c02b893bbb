// Writes to a private file mapping reach the other threads and never the file.
#include "check.h"

static char *pages;
static int file;

static void map(void) {
    pages = mmap(NULL, 3 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE, file, 0);
    CHECK(pages != MAP_FAILED);
}

static void map_read_only_then_write(void) {
    pages = mmap(NULL, 3 * PAGE, PROT_READ, MAP_PRIVATE, file, 0);
    OK(mprotect(pages, 3 * PAGE, PROT_READ | PROT_WRITE));
}

static void change(long index) { pages[PAGE + index] = 'w'; }

int main(void) {
    char contents[2 * PAGE];
    file = filled_file("file", 'f', 2 * PAGE + 10);
    for (int round = 0; round < 2; round++) {
        in_worker(round ? map_read_only_then_write : map);
        in_workers(3, change);
        CHECK(all_bytes(pages, 'f', PAGE) && all_bytes(pages + PAGE, 'w', 3));
        CHECK(all_bytes(pages + PAGE + 3, 'f', PAGE + 7) && all_bytes(pages + 2 * PAGE + 10, 0, PAGE - 10));
        EQUAL(pread(file, contents, sizeof contents, 0), sizeof contents);
        CHECK(all_bytes(contents, 'f', sizeof contents));
    }
    return passed();
}
