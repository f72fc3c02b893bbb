// Only a header shows that these stores are atomic.
#include "atomic_macros.h"

#include "corpus.h"

static long progress;

static void report(void) {
    if (RACY) {
        progress = (long)pthread_self(); // race on progress
    } else {
        publish(progress, (long)pthread_self());
    }
    use(&progress);
}

int main(void) { return both(report, report); }
