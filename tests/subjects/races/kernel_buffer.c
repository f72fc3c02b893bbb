// The kernel fills a buffer that another thread reads.
#include "corpus.h"

static char buffers[2][64];

static void fill(void) {
    int file = open("/dev/zero", O_RDONLY);
    use(read(file, buffers[0], sizeof buffers[0])); // race on buffers
}

static void get(void) { use(buffers[!RACY][9]); } // race on buffers

int main(void) { return both(fill, get); }
