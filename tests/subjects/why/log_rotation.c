// Rotation closes the log and opens it again. A thread that looks in between, without the lock, loses its entry.
#include "event.h"

enum state { CLOSED = 1, OPEN };

static struct {
    pthread_mutex_t lock;
    volatile enum state state;
} journal = {.lock = PTHREAD_MUTEX_INITIALIZER};
static event closed, looked;

static void *insert(void *unused) {
    await(closed);
    if (journal.state != OPEN) abort();
    announce(looked);
    return unused;
}

static void *rotate(void *unused) {
    pthread_mutex_lock(&journal.lock);
    journal.state = CLOSED;
    announce(closed);
    await(looked);
    journal.state = OPEN;
    pthread_mutex_unlock(&journal.lock);
    return unused;
}

int main(void) {
    pthread_t inserter, rotator;
    prepare(closed);
    prepare(looked);
    journal.state = OPEN;
    pthread_create(&inserter, NULL, insert, NULL);
    pthread_create(&rotator, NULL, rotate, NULL);
    pthread_join(inserter, NULL);
    pthread_join(rotator, NULL);
    return 0;
}
