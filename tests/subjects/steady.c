// Two workers count under a lock until a line or the end of the input arrives, and then as often again as argument 1
// says. It prints its process id first, "ready" once it has logged a good deal, and checks the count at the end.
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static long counter, counted[2], more_rounds;

static void count(long index, long rounds) {
    for (long i = 0; i < rounds; i++) {
        long *item = malloc(sizeof *item);
        *item = 1;
        lock(&mutex);
        counter += *item;
        unlock(&mutex);
        free(item);
    }
    counted[index] += rounds;
}

static void work(long index) {
    count(index, 2000);
    if (index == 0) say("ready");
    for (; !stage_reached(1); sleep_ms(1)) count(index, 200);
    count(index, more_rounds);
}

static void await_input(void) {
    for (int letter = 0; letter != '\n' && letter != EOF;) letter = getchar();
    reach_stage(1);
}

int main(int count_of_arguments, char **arguments) {
    more_rounds = count_of_arguments > 1 ? atol(arguments[1]) : 0;
    dprintf(1, "process %d\n", getpid());
    pthread_t listener = start(await_input);
    in_workers(2, work);
    join(listener);
    EQUAL(counter, counted[0] + counted[1]);
    return passed();
}
