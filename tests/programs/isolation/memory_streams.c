// No line vanishes from fmemopen or open_memstream, though only glibc's lock orders the writers.
//
// memory: any (program memory under glibc's lock)
#include "check.h"

static char fixed[10000], *growing;
static size_t growing_length;
static FILE *streams[2];

static void print_lines(long) {
    for (int i = 0; i < 600; i++) {
        fputs("xxxxx", streams[i % 2]);
        OK(fflush(streams[i % 2]));
    }
}

int main(void) {
    streams[0] = fmemopen(fixed, sizeof fixed, "w");
    streams[1] = open_memstream(&growing, &growing_length);
    in_workers(4, print_lines);
    OK(fclose(streams[0]));
    OK(fclose(streams[1]));
    CHECK(strlen(fixed) == 6000 && all_bytes(fixed, 'x', 6000));
    CHECK(growing_length == 6000 && all_bytes(growing, 'x', 6000));
    free(growing);
    return passed();
}
