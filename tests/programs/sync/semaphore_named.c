// A named semaphore that a worker opened carries private data to a thread that was already running.
#include "check.h"

static sem_t *semaphore;
static long message;

static void open_and_post(void) {
    char name[64];
    snprintf(name, sizeof name, "/inspector-test-%d", getpid());
    semaphore = sem_open(name, O_CREAT | O_EXCL, 0600, 0);
    CHECK(semaphore != SEM_FAILED);
    CHECK(sem_open(name, 0) == semaphore);
    OK(sem_unlink(name));
    CHECK(sem_open(name, 0) == SEM_FAILED && errno == ENOENT);
    reach_stage(1);
    await_stage(2);
    message = 42;
    OK(sem_post(semaphore));
}

int main(void) {
    pthread_t thread = start(open_and_post);
    await_stage(1);
    message = 1;
    reach_stage(2);
    OK(sem_wait(semaphore));
    EQUAL(message, 42);
    join(thread);
    OK(sem_close(semaphore));
    return passed();
}
