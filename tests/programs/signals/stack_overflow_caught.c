// A stack overflow, in a worker or in main, reaches a handler on the alternate stack.
#include "overflow.h"
#include <setjmp.h>

static sigjmp_buf escape;

static void leave(int) { siglongjmp(escape, 1); }

static void work(void) {
    OK(sigaltstack(&(stack_t){.ss_sp = private_pages(16), .ss_size = 16 * PAGE}, NULL));
    if (!sigsetjmp(escape, 1)) exit(overflow_stack());
    say("caught");
}

int main(void) {
    on_signal(SIGSEGV, leave, SA_ONSTACK);
    in_worker(work);
    work();
    return passed();
}
