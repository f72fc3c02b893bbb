// Several threads create and join threads at once, on new stacks, which glibc links into lists that all of them edit.
#include "check.h"

enum { CREATORS = 4, ROUNDS = 25 };

static void *echo(void *argument) { return argument; }

static void create_and_join(long creator) {
    for (long round = 0; round < ROUNDS; round++) {
        pthread_attr_t attributes;
        OK(pthread_attr_init(&attributes));
        void *own = mmap(NULL, MEGABYTE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        CHECK(own != MAP_FAILED);
        // glibc keeps 40 MB of stacks for reuse.
        if (round % 3) OK(pthread_attr_setstacksize(&attributes, (round % 3 == 1 ? 48 : 1 + creator) * MEGABYTE));
        else OK(pthread_attr_setstack(&attributes, own, MEGABYTE));
        EQUAL(join(spawn_with(&attributes, echo, &round)), &round);
        OK(munmap(own, MEGABYTE));
    }
}

int main(void) {
    in_workers(CREATORS, create_and_join);
    // A change of credentials goes through the lists of running threads.
    OK(setuid(getuid()));
    return passed();
}
