// A thread runs on a stack from the heap, a mapping or a global, which is plain memory again after the join.
#include "check.h"

enum { SIZE = 256 * 1024 };
static char global_stack[SIZE] PAGE_ALIGNED, *stack;
static __thread long in_tls = 5;

static void *work(void *) {
    char *here = __builtin_frame_address(0);
    CHECK(here > stack && here < stack + SIZE);
    EQUAL(in_tls++, 5);
    reach_stage(1);
    return stack;
}

static void inspect(void) { CHECK(all_bytes(stack, 0x5a, SIZE)); }

int main(void) {
    char *stacks[] = {(char *)malloc(SIZE + 16) + 16, private_pages(SIZE / PAGE), global_stack};
    for (long i = 0; i < 2 * LENGTH(stacks); i++) {
        pthread_attr_t attributes;
        stack = stacks[i / 2];
        OK(pthread_attr_init(&attributes));
        OK(pthread_attr_setstack(&attributes, stack, SIZE));
        CHECK(join(spawn_with(&attributes, work, NULL)) == stack);
        memset(stack, 0x5a, SIZE);
        in_worker(inspect);
    }
    return passed();
}
