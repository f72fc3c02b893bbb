// A lock on a file guards memory.
// ThreadSanitizer does not know file locks.
#include <sys/file.h>

#include "corpus.h"

static long shared;

static void count(void) {
    int file = open("lock", O_RDWR | O_CREAT, 0600);
    flock(file, LOCK_EX);
    if (!RACY) shared++;
    flock(file, LOCK_UN);
    if (RACY) shared++; // race on shared
}

int main(void) { return both(count, count); }
