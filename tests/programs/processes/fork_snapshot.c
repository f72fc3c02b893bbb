// A worker's child gets a snapshot of globals, heap and stack, unpublished writes too, and then goes its own way.
#include "check.h"

static long global;

static void work(void) {
    volatile long on_stack = 1, *on_heap = malloc(sizeof *on_heap);
    int ends[2];
    pid_t parent = getpid();
    OK(pipe(ends));
    global = *on_heap = 1;
    pid_t child = fork();
    if (child == 0) {
        receive_byte(ends[0]);
        CHECK(global == 1 && *on_heap == 1 && on_stack == 1);
        CHECK(getppid() == parent && getpid() != parent && getpid() == gettid());
        global = *on_heap = on_stack = 3;
        srandom(99);
        exit(5);
    }
    srandom(1);
    long first_draw = random();
    srandom(1);
    global = *on_heap = on_stack = 2;
    send_byte(ends[1]);
    EQUAL(await_child(child), 5);
    CHECK(global == 2 && *on_heap == 2 && on_stack == 2 && random() == first_draw);
    free((void *)on_heap);
}

int main(void) {
    in_worker(work);
    work();
    return passed();
}
