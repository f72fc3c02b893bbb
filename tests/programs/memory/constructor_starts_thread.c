// A thread that a linked library started before main shares memory with later threads.
//
// library: early_thread.c
#include "check.h"

long ask_to_double(long number);

static void work(void) { EQUAL(ask_to_double(21), 42); }

int main(void) {
    in_worker(work);
    return passed();
}
