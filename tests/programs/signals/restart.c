// With SA_RESTART, handlers run while a read, a lock, a condition wait or a join blocks, and the call goes on.
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static sem_t handled;
static int ends[2];

static void note(int) { sem_post(&handled); }
static void linger(void) { await_stage(2); }

static void block(void) {
    char word[5] = "";
    EQUAL(read(ends[0], word, 4), 4);
    OK(strcmp(word, "late"));
    lock(&mutex);
    unlock(&mutex);
    await_stage(1);
    in_worker(linger);
}

int main(void) {
    OK(pipe(ends));
    OK(sem_init(&handled, 0, 0));
    on_signal(SIGUSR1, note, SA_RESTART);
    lock(&mutex);
    pthread_t thread = start(block);
    for (int call = 0; call < 4; call++) {
        for (int i = 0; i < 3; i++) {
            sleep_ms(2);
            OK(pthread_kill(thread, SIGUSR1));
            take(&handled);
        }
        if (call == 0) EQUAL(write(ends[1], "late", 4), 4);
        if (call == 1) unlock(&mutex);
        if (call >= 2) reach_stage(call - 1);
    }
    join(thread);
    return passed();
}
