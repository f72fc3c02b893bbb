// The main thread writes a global after joining its other writer, or before.
#include "corpus.h"

static int shared;

static void set(void) { shared = 1; } // race on shared, by default too

int main(void) {
    pthread_t thread = start(set);
    if (!RACY) join(thread);
    shared = 2; // race on shared
    if (RACY) join(thread);
    use(shared);
}
