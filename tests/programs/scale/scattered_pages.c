// One node touches more separate pages than a process may have mappings by default.
//
// seconds: 300
#include "check.h"

enum { TOUCHED = 70001, STEP = 7919 };
static char *pages;

// Every other page, in an order that is not sequential.
static char *place(long index) { return pages + index * STEP % TOUCHED * 2 * PAGE; }

static void scatter(void) {
    for (long i = 0; i < TOUCHED; i++) *place(i) = 1 + i % 100;
}

static void gather(void) {
    for (long i = 0; i < TOUCHED; i++) EQUAL(*place(i), 1 + i % 100);
}

int main(void) {
    pages = private_pages(2 * TOUCHED);
    in_worker(scatter);
    in_worker(gather);
    return passed();
}
