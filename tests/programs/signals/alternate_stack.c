// A handler runs on the thread's alternate stack exactly when it asked to, and sigaltstack reports only that stack.
#include "check.h"

enum { SIZE = 64 * 1024 };
static __thread char *alternate;
static __thread volatile int on_alternate;

static void locate(int) {
    stack_t current;
    char *here = __builtin_frame_address(0);
    on_alternate = here > alternate && here < alternate + SIZE;
    OK(sigaltstack(NULL, &current));
    EQUAL(current.ss_flags, on_alternate ? SS_ONSTACK : 0);
}

static void work(long) {
    stack_t previous;
    alternate = malloc(SIZE);
    FAILS(sigaltstack(&(stack_t){.ss_sp = alternate, .ss_size = 16}, NULL), ENOMEM);
    OK(sigaltstack(&(stack_t){.ss_sp = alternate, .ss_size = SIZE}, &previous));
    EQUAL(previous.ss_flags, SS_DISABLE);
    OK(raise(SIGUSR1));
    EQUAL(on_alternate, 1);
    OK(raise(SIGUSR2));
    EQUAL(on_alternate, 0);
    OK(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, &previous));
    CHECK(previous.ss_sp == alternate && previous.ss_size == SIZE);
    free(alternate);
}

int main(void) {
    on_signal(SIGUSR1, locate, SA_ONSTACK);
    on_signal(SIGUSR2, locate, 0);
    in_workers(2, work);
    work(2);
    return passed();
}
