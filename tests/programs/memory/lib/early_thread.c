// A library whose constructor allocates and starts a thread, which waits for a question.
#include "check.h"

static pthread_t thread;
static long *question;

static void answer(void) {
    await_stage(1);
    *question *= 2;
}

__attribute__((constructor)) static void construct(void) {
    question = malloc(sizeof *question);
    thread = start(answer);
}

long ask_to_double(long number) {
    *question = number;
    reach_stage(1);
    join(thread);
    return *question;
}
