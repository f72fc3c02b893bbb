// A file that a worker mapped, at an offset, is readable by older and newer threads, also once it is closed and gone.
#include "check.h"

static const char *input;

static void map_input(void) {
    int file = filled_file("input", 'i', 66 * PAGE);
    EQUAL(pwrite(file, "skip", 4, 0), 4);
    input = mmap(NULL, 64 * PAGE, PROT_READ, MAP_PRIVATE, file, 2 * PAGE);
    CHECK(input != MAP_FAILED);
    OK(close(file));
    OK(unlink("input"));
}

static void scan(long index) { CHECK(all_bytes(input + index * 16 * PAGE, 'i', 16 * PAGE)); }

int main(void) {
    in_worker(map_input);
    scan(0);
    in_workers(4, scan);
    return passed();
}
