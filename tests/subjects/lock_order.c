// Threads take locks in turn, so nothing hangs. Only `left` and `right`, and the three forks, could deadlock.
#include "check.h"

static pthread_mutex_t left, right, gate, inner, outer, tried, forks[3];
static pthread_rwlock_t first_read, second_read;

static void nest(pthread_mutex_t *one, pthread_mutex_t *other) {
    lock(one);
    lock(other);
    unlock(other);
    unlock(one);
}

static void *work(void *argument) {
    long id = (long)argument;
    nest(id ? &left : &right, id ? &right : &left);
    nest(&forks[id], &forks[(id + 1) % 3]);

    lock(&gate);
    nest(id ? &inner : &outer, id ? &outer : &inner);
    unlock(&gate);

    if (id) {
        nest(&tried, &gate);
    } else {
        lock(&gate);
        OK(pthread_mutex_trylock(&tried));
        unlock(&tried);
        unlock(&gate);
    }

    pthread_rwlock_rdlock(id ? &first_read : &second_read);
    pthread_rwlock_rdlock(id ? &second_read : &first_read);
    pthread_rwlock_unlock(&first_read);
    pthread_rwlock_unlock(&second_read);

    // Each thread has new locks at these addresses.
    static pthread_mutex_t renewed[2];
    OK(pthread_mutex_init(&renewed[0], NULL) | pthread_mutex_init(&renewed[1], NULL));
    nest(&renewed[!id], &renewed[!!id]);
    return NULL;
}

int main(void) {
    for (long id = 0; id < 3; id++) join(spawn(work, (void *)id));
}
