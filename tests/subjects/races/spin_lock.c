// One access comes just after the spin lock is let go.
#include "corpus.h"

static pthread_spinlock_t spin;
static long shared;

static void count(void) {
    pthread_spin_lock(&spin);
    if (!RACY) shared++;
    pthread_spin_unlock(&spin);
    if (RACY) shared++; // race on shared
}

int main(void) {
    pthread_spin_init(&spin, 0);
    return both(count, count);
}
