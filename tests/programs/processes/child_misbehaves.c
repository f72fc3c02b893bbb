// Children that crash, are killed, close every descriptor or lock at length leave the parent and its recording intact.
#include "check.h"

static long counter;

static void work(long how) {
    pid_t child = fork();
    if (child == 0) {
        pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
        for (int i = 0; i < 1000; i++) {
            lock(&mutex);
            counter++;
            unlock(&mutex);
        }
        if (how == 0) abort();
        if (how == 1) raise(SIGKILL);
        closefrom(0);
        exit(0);
    }
    EQUAL(await_child(child), how == 0 ? -SIGABRT : how == 1 ? -SIGKILL : 0);
}

int main(void) {
    in_workers(3, work);
    EQUAL(counter, 0);
    return passed();
}
