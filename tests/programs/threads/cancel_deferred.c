// A thread is cancelled in each kind of blocking call, runs its cleanup handler, and publishes its writes.
#include "check.h"
#include <poll.h>

static long cleaned;
static int ends[2];
static sem_t never;
static pthread_t sleeper;

static void clean(void *call) { cleaned = (long)call; }

static void *block(void *argument) {
    long call = (long)argument;
    pthread_cleanup_push(clean, argument);
    reach_stage(call);
    if (call == 1) receive_byte(ends[0]);
    if (call == 2) sleep(1000);
    if (call == 3) sem_wait(&never);
    if (call == 4) poll(NULL, 0, -1);
    if (call == 5) join(sleeper);
    while (call == 6) pthread_testcancel();
    pthread_cleanup_pop(0);
    return NULL;
}

static void cancel_each(void) {
    for (long call = 1; call <= 6; call++) {
        pthread_t thread = spawn(block, (void *)call);
        await_stage(call);
        sleep_ms(2);
        OK(pthread_cancel(thread));
        CHECK(join(thread) == PTHREAD_CANCELED);
        EQUAL(cleaned, call);
    }
}

int main(void) {
    OK(pipe(ends));
    OK(sem_init(&never, 0, 0));
    sleeper = start(sleep_forever);
    in_worker(cancel_each);
    // This thread is older than glibc's cancellation handler.
    OK(pthread_cancel(sleeper));
    CHECK(join(sleeper) == PTHREAD_CANCELED);
    return passed();
}
