// One worker reads source.txt into the heap, a second adds it up into a global, and a third writes result.txt.
#include "check.h"

static char *contents;
static long checksum PAGE_ALIGNED;

static void load(void) {
    int file = open("source.txt", O_RDONLY);
    contents = malloc(3 * PAGE); // the allocation site
    EQUAL(read(file, contents, 3 * PAGE), 3 * PAGE);
}

static void add_up(void) {
    for (long i = 0; i < 3 * PAGE; i++) checksum += contents[i];
}

static void store(void) { CHECK(dprintf(creat("result.txt", 0600), "%ld\n", checksum) > 0); }

int main(void) {
    in_worker(load);
    in_worker(add_up);
    in_worker(store);
    return passed();
}
