// A mutex made of a futex, taken by both threads or by one.
#include <linux/futex.h>

#include "corpus.h"

static int word;
static long shared;

static void count(long id) {
    for (int round = 0; round < 200; round++) {
        bool locks = !RACY || id == 0;
        while (locks && __atomic_exchange_n(&word, 1, __ATOMIC_ACQUIRE)) syscall(SYS_futex, &word, FUTEX_WAIT, 1, NULL);
        shared++; // race on shared
        use(0);
        if (locks) __atomic_store_n(&word, 0, __ATOMIC_RELEASE);
        if (locks) syscall(SYS_futex, &word, FUTEX_WAKE, 1);
    }
}

int main(void) { in_workers(2, count); }
