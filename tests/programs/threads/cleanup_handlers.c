// pthread_exit runs the handlers that are still pushed, innermost first.
#include "check.h"

static char order[8];

static void append(void *letter) { strcat(order, letter); }

static void work(void) {
    pthread_cleanup_push(append, "c");
    pthread_cleanup_push(append, "b");
    pthread_cleanup_push(append, "a");
    pthread_cleanup_pop(1);
    pthread_cleanup_push(append, "x");
    pthread_cleanup_pop(0);
    pthread_exit(NULL);
    pthread_cleanup_pop(0);
    pthread_cleanup_pop(0);
}

int main(void) {
    in_worker(work);
    OK(strcmp(order, "abc"));
    return passed();
}
