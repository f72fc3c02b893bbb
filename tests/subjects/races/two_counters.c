// Counters that are bumped in turn are not each other's flags.
#include "corpus.h"

static long hits[2][8], total[2];

static void count(long id) {
    for (int round = 0; round < 1000; round++) {
        hits[RACY ? 0 : id][round % 8]++; // race on hits
        use(0);
        total[RACY ? 0 : id]++; // race on total
        use(0);
    }
}

int main(void) { in_workers(2, count); }
