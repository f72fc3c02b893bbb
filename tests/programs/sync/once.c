// The routine runs once, may itself synchronise, and its writes reach every caller.
#include "check.h"

static pthread_once_t outer = PTHREAD_ONCE_INIT, inner = PTHREAD_ONCE_INIT;
static long runs, *table;

static void allocate_table(void) { table = calloc(1000, sizeof *table); }

static void fill_table(void) {
    runs++;
    OK(pthread_once(&inner, allocate_table));
    sleep_ms(5);
    for (long i = 0; i < 1000; i++) table[i] = i;
}

static void work(long) {
    OK(pthread_once(&outer, fill_table));
    EQUAL(runs, 1);
    EQUAL(table[999], 999);
}

int main(void) {
    in_workers(6, work);
    return passed();
}
