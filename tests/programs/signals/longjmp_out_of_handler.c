// A handler can leave a blocked read or pause by siglongjmp, again and again.
#include "check.h"
#include <setjmp.h>

static sigjmp_buf escape;
static volatile long escapes;
static int ends[2];

static void leave(int) { siglongjmp(escape, 1); }

static void work(void) {
    char byte;
    if (sigsetjmp(escape, 1)) escapes++;
    if (escapes == 40) return;
    reach_stage(escapes + 1);
    mask_signal(SIG_UNBLOCK, SIGUSR1);
    long result = escapes % 2 ? read(ends[0], &byte, 1) : pause();
    dprintf(2, "a blocked call returned %ld\n", result);
    abort();
}

int main(void) {
    OK(pipe(ends));
    on_signal(SIGUSR1, leave, 0);
    mask_signal(SIG_BLOCK, SIGUSR1);
    pthread_t thread = start(work);
    for (long i = 1; i <= 40; i++) {
        await_stage(i);
        sleep_ms(1);
        OK(pthread_kill(thread, SIGUSR1));
    }
    join(thread);
    EQUAL(escapes, 40);
    return passed();
}
