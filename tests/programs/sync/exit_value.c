// pthread_exit from a nested call publishes the thread's last writes and its value.
#include "check.h"

static long last_write;

__attribute__((noinline)) static void leave(void) {
    last_write = 5;
    pthread_exit(strdup("left"));
}

int main(void) {
    char *result = join(start(leave));
    OK(strcmp(result, "left"));
    EQUAL(last_write, 5);
    free(result);
    return passed();
}
