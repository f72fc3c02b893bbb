// Threads that only print, or only ask whether they are cancelled, can be.
#include "check.h"

static volatile long steps;

static void print(void) {
    for (;;) printf("line\n"), fflush(stdout);
}

static void compute(void) {
    for (;;) steps++, pthread_testcancel();
}

int main(void) {
    void (*const functions[])(void) = {print, compute};
    for (long i = 0; i < LENGTH(functions); i++) {
        pthread_t thread = start(functions[i]);
        sleep_ms(1);
        OK(pthread_cancel(thread));
        CHECK(join(thread) == PTHREAD_CANCELED);
    }
    printf("%ld steps\n", steps);
    return passed();
}
