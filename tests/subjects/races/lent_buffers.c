// glibc's lock guards the memory that the program gives to a stream.
// ThreadSanitizer does not see that lock.
#include "corpus.h"

static char buffer[1000], *text;
static size_t length;
static FILE *streams[2];

static void print(void) {
    for (int round = 0; round < 300; round++) fputs("a line of text\n", streams[round % 2]);
    fflush(streams[1]);
}

int main(void) {
    streams[0] = tmpfile();
    streams[1] = open_memstream(&text, &length);
    setvbuf(streams[0], buffer, _IOFBF, sizeof buffer);
    return both(print, print);
}
