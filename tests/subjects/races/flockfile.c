// A stream's lock guards what the program holds it for.
// ThreadSanitizer does not see that lock.
#include "corpus.h"

static long lines;

static void count(void) {
    if (!RACY) flockfile(stdout);
    lines++; // race on lines
    if (!RACY) funlockfile(stdout);
}

int main(void) { return both(count, count); }
