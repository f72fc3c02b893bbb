// A coroutine on a heap stack keeps its locals, and can synchronise, while threads take turns to resume it.
#include "check.h"
#include <ucontext.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static ucontext_t coroutine, resumer;
static long yielded;

static void generate(void) {
    for (volatile long next = 1;; next++) {
        lock(&mutex);
        yielded = next * next;
        unlock(&mutex);
        OK(swapcontext(&coroutine, &resumer));
    }
}

static void resume(long side) {
    for (volatile long turn = side; turn < 60; turn += 2) {
        await_stage(turn);
        OK(swapcontext(&resumer, &coroutine));
        EQUAL(yielded, (turn + 1) * (turn + 1));
        reach_stage(turn + 1);
    }
}

int main(void) {
    OK(getcontext(&coroutine));
    coroutine.uc_stack = (stack_t){.ss_sp = malloc(32768), .ss_size = 32768};
    makecontext(&coroutine, generate, 0);
    in_workers(2, resume);
    EQUAL(yielded, 3600);
    return passed();
}
