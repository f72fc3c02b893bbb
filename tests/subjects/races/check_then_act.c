// A balance that is tested and then changed is no flag for what happens between.
#include "corpus.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static volatile long balance = 100, withdrawals;

static void withdraw(void) {
    if (!RACY) lock(&mutex);
    if (balance >= 10) { // race on balance
        withdrawals += 1; // race on withdrawals
        balance -= 10; // race on balance
    }
    if (!RACY) unlock(&mutex);
}

int main(void) { return both(withdraw, withdraw); }
