// Anonymous, memfd and System V memory, with a mutex and a semaphore in it, is shared with another process.
#include "check.h"
#include <sys/shm.h>

static struct shared {
    pthread_mutex_t mutex;
    sem_t child_done;
    long counter;
} *shared;
static long private_counter;
static int kind;

static void create(void) {
    pthread_mutexattr_t attributes;
    if (kind == 0) shared = (void *)map_pages(1, PROT_READ | PROT_WRITE, MAP_SHARED);
    if (kind == 1) {
        int file = memfd_create("shared", 0);
        OK(ftruncate(file, PAGE));
        shared = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
        OK(close(file));
    }
    if (kind == 2) {
        int segment = shmget(IPC_PRIVATE, PAGE, 0600);
        shared = shmat(segment, NULL, 0);
        OK(shmctl(segment, IPC_RMID, NULL));
    }
    CHECK(shared != MAP_FAILED);
    OK(pthread_mutexattr_init(&attributes));
    OK(pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED));
    OK(pthread_mutex_init(&shared->mutex, &attributes));
    OK(sem_init(&shared->child_done, 1, 0));
}

static void count(long) {
    for (int i = 0; i < 200; i++) {
        lock(&shared->mutex);
        shared->counter++;
        private_counter++;
        unlock(&shared->mutex);
    }
}

int main(void) {
    for (kind = 0; kind < 3; kind++) {
        in_worker(create);
        pid_t child = fork();
        in_workers(2, count);
        if (child == 0) _exit(sem_post(&shared->child_done));
        take(&shared->child_done);
        EQUAL(shared->counter, 800);
        EQUAL(private_counter, 400 * (kind + 1));
        OK(await_child(child));
    }
    OK(shmdt(shared));
    return passed();
}
