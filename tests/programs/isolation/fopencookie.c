// The callbacks of a custom stream update program data under nothing but glibc's lock.
//
// memory: any (program code under glibc's lock)
#include "check.h"

static FILE *stream;

static ssize_t count_bytes(void *total, const char *, size_t length) {
    *(long *)total += length;
    return length;
}

static void print_lines(long) {
    for (int i = 0; i < 300; i++) fputs("line\n", stream);
}

int main(void) {
    long total = 0;
    stream = fopencookie(&total, "w", (cookie_io_functions_t){.write = count_bytes});
    setlinebuf(stream);
    in_workers(4, print_lines);
    OK(fclose(stream));
    EQUAL(total, 6000);
    return passed();
}
