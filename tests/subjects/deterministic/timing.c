// Does the one thing that its argument names, each of which lets timing into a run.
#include "check.h"

static volatile int flag;
static sem_t posted;

static void spin(void) {
    while (!flag) {} // spin
}

static void work_until_told(void) {
    static volatile unsigned long state;
    for (unsigned long step = 0; !flag; step++) state = state * step + 1; // long
}

static void time_out(void) {
    struct timespec soon = after_ms(CLOCK_REALTIME, 20);
    FAILS(sem_timedwait(&posted, &soon), ETIMEDOUT); // timeout
}

static void post(int) { sem_post(&posted); }

static void await_alarm(void) {
    on_signal(SIGALRM, post, 0);
    ualarm(20000, 0);
    take(&posted);
}

static void await_writer(void) { CHECK(open("fifo", O_RDONLY) >= 0); }

static void run_child(void) {
    if (fork() == 0) _exit(0); // child
    wait(NULL);
}

int main(int, char **arguments) {
    const struct {
        const char *name;
        void (*function)(void);
    } ways[] = {
        {"spin", spin}, {"long", work_until_told}, {"timeout", time_out}, {"signal", await_alarm},
        {"blocked", await_writer}, {"child", run_child},
    };
    OK(sem_init(&posted, 0, 0));
    OK(mkfifo("fifo", 0600));
    for (long i = 0; i < LENGTH(ways); i++) {
        if (strcmp(arguments[1], ways[i].name) != 0) continue;
        pthread_t thread = start(ways[i].function);
        sched_yield();
        flag = 1;
        if (ways[i].function == await_writer) CHECK(open("fifo", O_WRONLY) >= 0); // blocked
        join(thread);
    }
    return passed();
}
