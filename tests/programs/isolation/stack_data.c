// Threads write to the live frames of main's stack and of a worker's, and to each other's thread-local variables.
#include "check.h"

static __thread long in_tls;

static void *add_up(void *argument) {
    long **places = argument;
    for (long i = 0; i < 3; i++) *places[i] += i + 1;
    return NULL;
}

static void lend_stack(void) {
    long near = 0, far[3000];
    long *places[] = {&near, &far[0], &in_tls};
    far[0] = 0;
    for (long round = 1; round <= 20; round++) {
        join(spawn(add_up, places));
        EQUAL(near, round);
        EQUAL(far[0], 2 * round);
        EQUAL(in_tls, 3 * round);
    }
}

int main(void) {
    lend_stack();
    in_worker(lend_stack);
    return passed();
}
