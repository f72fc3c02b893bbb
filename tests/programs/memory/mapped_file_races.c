// Threads map and unmap one file at once, and none takes it from under another.
#include "check.h"

static int file;

static void work(long index) {
    for (int round = 0; round < 400; round++) {
        const char *bytes = mmap(NULL, PAGE, PROT_READ, index % 2 ? MAP_SHARED : MAP_PRIVATE, file, 0);
        CHECK(bytes != MAP_FAILED);
        EQUAL(bytes[round], 'a');
        OK(munmap((void *)bytes, PAGE));
    }
}

int main(void) {
    file = filled_file("mapped", 'a', PAGE);
    in_workers(4, work);
    return passed();
}
