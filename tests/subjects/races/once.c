// A table is filled through pthread_once, or by whoever comes.
#include "corpus.h"

static pthread_once_t once = PTHREAD_ONCE_INIT;
static long table[16];

static void fill(void) {
    for (long index = 0; index < LENGTH(table); index++) table[index] = index; // race on table
}

static void look_up(void) {
    if (RACY) fill();
    else pthread_once(&once, fill);
    use(table[3]); // race on table
}

int main(void) { return both(look_up, look_up); }
