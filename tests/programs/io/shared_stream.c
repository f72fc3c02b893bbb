// Threads that share a FILE, with no lock of their own, lose no line in writing or in reading.
#include "check.h"

static FILE *stream;
static long sums[4];

static void write_lines(long) {
    for (int i = 1; i <= 500; i++) CHECK(fprintf(stream, "%d\n", i) > 0);
}

static void read_lines(long index) {
    char line[16];
    while (fgets(line, sizeof line, stream)) sums[index] += atol(line);
}

static void open_stream(void) { CHECK((stream = fopen("lines", "w+"))); }

int main(void) {
    in_worker(open_stream);
    in_workers(4, write_lines);
    rewind(stream);
    in_workers(4, read_lines);
    EQUAL(sums[0] + sums[1] + sums[2] + sums[3], 4 * 125250);
    return passed();
}
