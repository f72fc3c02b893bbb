// The read inside fread, which no symbol shows, lands straight in the program's untouched heap and globals.
#include "check.h"

static char global[MEGABYTE], *heap;

static void work(void) {
    FILE *stream = fdopen(filled_file("input", 'f', 2 * MEGABYTE), "r");
    EQUAL(fread(global, 1, MEGABYTE, stream), MEGABYTE);
    EQUAL(fread(heap, 1, MEGABYTE, stream), MEGABYTE);
    OK(fclose(stream));
}

int main(void) {
    heap = malloc(MEGABYTE);
    in_worker(work);
    CHECK(all_bytes(global, 'f', MEGABYTE) && all_bytes(heap, 'f', MEGABYTE));
    return passed();
}
