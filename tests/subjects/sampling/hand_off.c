// Free of races: a flag hands `data` over. The flag is at the end of a chain of pointers that no sample sees, so
// neither its store nor its load can be rebuilt, while both accesses to `data` are.
#include <pthread.h>
#include <sched.h>
#include <stdlib.h>

static int data;
static int **volatile flag;

static void *produce(void *unused) {
    data = 1;
    __atomic_store_n(*flag, 1, __ATOMIC_RELEASE);
    return unused;
}

static void *consume(void *unused) {
    while (!__atomic_load_n(*flag, __ATOMIC_ACQUIRE)) sched_yield();
    data++;
    return unused;
}

int main(void) {
    pthread_t threads[2];
    flag = malloc(sizeof *flag);
    if (!flag || !(*flag = calloc(1, sizeof **flag))) return 1;
    pthread_create(&threads[0], NULL, consume, NULL);
    pthread_create(&threads[1], NULL, produce, NULL);
    for (int index = 0; index < 2; index++) pthread_join(threads[index], NULL);
    return data != 2;
}
