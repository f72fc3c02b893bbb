// glibc's spin lock is a sync call like any other: it carries data, and waiting on it is not spinning behind our back.
#include "check.h"

static pthread_spinlock_t spin;
static long counter;

static void find_it_held(void) { EQUAL(pthread_spin_trylock(&spin), EBUSY); }

static void count(long index) {
    for (int i = 0; i < 300; i++) {
        if (index == 0)
            while (pthread_spin_trylock(&spin)) sched_yield();
        else
            OK(pthread_spin_lock(&spin));
        counter++;
        OK(pthread_spin_unlock(&spin));
    }
}

int main(void) {
    OK(pthread_spin_init(&spin, PTHREAD_PROCESS_PRIVATE));
    OK(pthread_spin_lock(&spin));
    in_worker(find_it_held);
    OK(pthread_spin_unlock(&spin));
    in_workers(2, count);
    EQUAL(counter, 600);
    OK(pthread_spin_destroy(&spin));
    return passed();
}
