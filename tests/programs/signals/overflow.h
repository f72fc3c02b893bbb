// Recursion that ends only when the stack does.
#include "check.h"

static volatile bool go_deeper = true;

static long overflow_stack(void) {
    volatile char frame[500];
    frame[0] = 1;
    return go_deeper ? overflow_stack() + frame[0] : 0;
}
