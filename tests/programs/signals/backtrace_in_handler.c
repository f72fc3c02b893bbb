// The unwinder finds its way from a handler to the frames that the signal interrupted.
#include "check.h"
#include <execinfo.h>

static void *frames[64];
static volatile int depth;

static void trace(int) { depth = backtrace(frames, LENGTH(frames)); }

__attribute__((noinline)) static void work(void) {
    bool found = false;
    OK(raise(SIGUSR1));
    for (int i = 0; i < depth; i++) found |= frames[i] == __builtin_return_address(0);
    CHECK(found);
}

int main(void) {
    // The first call loads the unwinder, which a handler may not do.
    trace(0);
    on_signal(SIGUSR1, trace, 0);
    in_worker(work);
    return passed();
}
