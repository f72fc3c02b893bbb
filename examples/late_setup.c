// An order violation: `greet` takes it for granted that its own work outlasts `set_up`, and it nearly always does.
// Try it:
//     cc -g -pthread examples/late_setup.c -o late_setup
//     inspector record --accesses all -- ./late_setup
//     inspector races out.cpg
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static const char *greeting;

static void *set_up(void *unused) {
    greeting = "hello";
    return unused;
}

static void *greet(void *unused) {
    usleep(50000);
    if (!greeting) exit(1);
    puts(greeting);
    return unused;
}

int main(void) {
    pthread_t threads[2];
    pthread_create(&threads[0], NULL, set_up, NULL);
    pthread_create(&threads[1], NULL, greet, NULL);
    pthread_join(threads[0], NULL);
    pthread_join(threads[1], NULL);
    return 0;
}
