// A thread sees what was written before its creation, and its joiner sees what it wrote, at any depth.
#include "check.h"

static long trail[6];

static void *descend(void *argument) {
    long depth = (long)argument;
    EQUAL(trail[depth - 1], depth);
    trail[depth] = depth + 1;
    long below = depth < 5 ? (long)join(spawn(descend, (void *)(depth + 1))) : 0;
    EQUAL(trail[5], 6);
    return (void *)(below + depth);
}

int main(void) {
    trail[0] = 1;
    EQUAL(join(spawn(descend, (void *)1)), 15);
    for (long i = 0; i < 6; i++) EQUAL(trail[i], i + 1);
    return passed();
}
