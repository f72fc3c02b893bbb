// Writes to a shared file mapping reach the file, and writes to the file reach the mapping.
#include "check.h"

static char *output;
static int file;

static void map_output(void) {
    output = mmap(NULL, 4 * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    CHECK(output != MAP_FAILED);
}

static void fill(long index) { memset(output + index * 3000, 'a' + index, 3000); }

int main(void) {
    char part[3000];
    file = filled_file("output", 0, 4 * PAGE);
    in_worker(map_output);
    in_workers(4, fill);
    OK(msync(output, 4 * PAGE, MS_SYNC));
    for (long i = 0; i < 4; i++) {
        EQUAL(read(file, part, sizeof part), sizeof part);
        CHECK(all_bytes(part, 'a' + i, sizeof part));
    }
    EQUAL(pwrite(file, "z", 1, 0), 1);
    EQUAL(output[0], 'z');
    return passed();
}
