// C++ destructors run when a thread leaves by pthread_exit, or is cancelled in a syscall or a sync call.
//
// memory: any (the C++ runtime has atomics)
#include "check.h"

static long destroyed;

struct Counted {
    ~Counted() { destroyed++; }
};

static void *leave(void *argument) {
    long how = reinterpret_cast<long>(argument);
    Counted counted;
    sem_t never;
    OK(sem_init(&never, 0, 0));
    reach_stage(how);
    if (how == 1) pthread_exit(PTHREAD_CANCELED);
    if (how == 2) pause();
    if (how == 3) sem_wait(&never);
    return nullptr;
}

int main() {
    for (long how = 1; how <= 3; how++) {
        pthread_t thread = spawn(leave, reinterpret_cast<void *>(how));
        await_stage(how);
        sleep_ms(2);
        if (how > 1) OK(pthread_cancel(thread));
        CHECK(join(thread) == PTHREAD_CANCELED);
        EQUAL(destroyed, how);
    }
    return passed();
}
