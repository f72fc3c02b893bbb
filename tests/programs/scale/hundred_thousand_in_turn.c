// A hundred thousand threads in turn, more than there are process ids, leak no memory, mapping, descriptor or zombie.
//
// exact: no
// quick: 5000
// seconds: 600
#include "check.h"

static long counter;

static void count(void) {
    free(malloc(100));
    counter++;
}

static long occurrences(const char *path, int wanted) {
    long found = 0;
    FILE *file = fopen(path, "r");
    for (int letter; file && (letter = getc(file)) != EOF;) found += letter == wanted;
    if (file) fclose(file);
    return found;
}

static long resident_pages(void) {
    long pages;
    FILE *file = fopen("/proc/self/statm", "r");
    EQUAL(fscanf(file, "%*d %ld", &pages), 1);
    fclose(file);
    return pages;
}

int main(int arguments, char **size) {
    long threads = arguments > 1 ? atol(size[1]) : 100000;
    while (counter < threads / 50) in_worker(count);
    long mappings = occurrences("/proc/self/maps", '\n'), resident = resident_pages();
    int lowest_free = dup(0);
    OK(close(lowest_free));
    while (counter < threads) in_worker(count);
    CHECK(occurrences("/proc/self/maps", '\n') < mappings + 200);
    CHECK(resident_pages() < resident + 64 * MEGABYTE / PAGE);
    CHECK(occurrences("/proc/thread-self/children", ' ') < 100);
    EQUAL(dup(0), lowest_free);
    FAILS(waitpid(-1, NULL, WNOHANG), ECHILD);
    return passed();
}
