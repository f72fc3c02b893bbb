// A creation that fails gives glibc's error and does not harm the next one.
#include "check.h"

static void *echo(void *argument) { return argument; }

static void work(void) {
    pthread_attr_t attributes;
    pthread_t thread;
    OK(pthread_attr_init(&attributes));
    OK(pthread_attr_setstacksize(&attributes, 1L << 60));
    EQUAL(pthread_create(&thread, &attributes, echo, NULL), EAGAIN);
    EQUAL(join(spawn(echo, (void *)7)), 7);
}

int main(void) {
    in_worker(work);
    return passed();
}
