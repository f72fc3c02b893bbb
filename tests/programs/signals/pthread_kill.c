// pthread_kill, tgkill and pthread_sigqueue reach exactly the thread that they name, from any thread.
#include "check.h"

static sem_t handled;
static pid_t handled_by, target_id;
static pthread_t target;
static siginfo_t received;

static void note(int, siginfo_t *info, void *) {
    handled_by = gettid();
    received = *info;
    sem_post(&handled);
}

static void send_all(void) {
    OK(pthread_kill(target, 0));
    EQUAL(pthread_kill(target, 1000), EINVAL);
    for (int form = 0; form < 3; form++) {
        if (form == 0) OK(pthread_kill(target, SIGUSR1));
        if (form == 1) OK(tgkill(getpid(), target_id, SIGUSR1));
        if (form == 2) OK(pthread_sigqueue(target, SIGUSR1, (union sigval){.sival_int = 42}));
        take(&handled);
        EQUAL(handled_by, target_id);
        EQUAL(received.si_pid, getpid());
        EQUAL(received.si_code, form == 2 ? SI_QUEUE : SI_TKILL);
    }
    EQUAL(received.si_value.sival_int, 42);
}

static void be_target(void) {
    target = pthread_self();
    target_id = gettid();
    in_worker(send_all);
}

int main(void) {
    OK(sem_init(&handled, 0, 0));
    on_signal_info(SIGUSR1, note, 0);
    be_target();
    in_worker(be_target);
    return passed();
}
