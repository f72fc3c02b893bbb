// pthread_kill takes a lock that the ending thread took too, and is no join.
#include "corpus.h"

static int shared;

static void set(void) { shared = 1; } // race on shared

int main(void) {
    pthread_t thread = start(set);
    later();
    pthread_kill(thread, 0);
    if (!RACY) join(thread);
    shared = 2; // race on shared
    if (RACY) join(thread);
    use(shared);
}
