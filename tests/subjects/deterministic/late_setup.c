// An order violation: the user takes it for granted that its own work outlasts the setting up.
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static const char *greeting;

static void set_up(void) {
    lock(&mutex);
    greeting = "hello";
    unlock(&mutex);
}

static void use(void) {
    usleep(20000);
    lock(&mutex); // too early
    const char *text = greeting;
    unlock(&mutex);
    if (!text) exit(3);
    puts(text);
}

int main(void) {
    pthread_t setter = start(set_up), user = start(use);
    join(setter);
    join(user);
    return 0;
}
