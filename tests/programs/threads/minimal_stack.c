// A thread with the smallest stack that glibc allows can lock, allocate and make syscalls.
//
// flags: -Wl,-z,now
#include "check.h"

static void *work(void *) {
    volatile char frame[4000];
    for (long i = 0; i < LENGTH(frame); i++) frame[i] = 1;
    reach_stage(1);
    EQUAL(write(1, "small\n", 6), 6);
    return memset(malloc(100000), frame[0], 100000);
}

int main(void) {
    pthread_attr_t attributes;
    OK(pthread_attr_init(&attributes));
    OK(pthread_attr_setstacksize(&attributes, PTHREAD_STACK_MIN));
    CHECK(all_bytes(join(spawn_with(&attributes, work, NULL)), 1, 100000));
    return passed();
}
