// Threads race on globals, the heap and each other's stacks, between uses of every kind of synchronisation. It prints a
// signature of the values that they saw, and another of addresses and ids. With an argument they also print.
#include <stdatomic.h>

#include "check.h"

enum { THREADS = 4, ROUNDS = 24, STEPS = 20000, CELLS = 64 };

static volatile uint32_t globals[CELLS], *heap, *stacks[THREADS];
static uint32_t values[THREADS], guarded, items;
static uintptr_t addresses[THREADS];
static atomic_uint counter;
static pthread_mutex_t common = PTHREAD_MUTEX_INITIALIZER, own[THREADS];
static pthread_cond_t stocked = PTHREAD_COND_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_spinlock_t spinlock;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static pthread_barrier_t barrier;
static sem_t semaphore;
static int channel[2];
static bool prints;
static _Thread_local uint32_t value;

static uint32_t mix(uint32_t a, uint32_t b) { return (a ^ b >> 7 ^ b << 11) * 2654435761U + 1; }

static void note_winner(void) { guarded = value; }

static void race(void) {
    for (int step = 0; step < STEPS; step++) {
        volatile uint32_t *memories[] = {globals, heap, stacks[(value >> 8) % THREADS]};
        volatile uint32_t *cell = &memories[(value >> 12) % 3][(value >> 20) % CELLS];
        *cell = value = mix(value, *cell);
    }
}

static void exchange(void) { guarded = value = mix(value, guarded); }

static void synchronise(long index, int way) {
    switch (way) {
    case 0: lock(&common), exchange(), unlock(&common); break;
    case 1:
        if (pthread_mutex_trylock(&common) == 0) exchange(), unlock(&common);
        break;
    case 2: OK(pthread_rwlock_wrlock(&rwlock)), exchange(), OK(pthread_rwlock_unlock(&rwlock)); break;
    case 3: OK(pthread_rwlock_rdlock(&rwlock)), exchange(), OK(pthread_rwlock_unlock(&rwlock)); break;
    case 4: OK(pthread_spin_lock(&spinlock)), exchange(), OK(pthread_spin_unlock(&spinlock)); break;
    case 5: take(&semaphore), exchange(), OK(sem_post(&semaphore)); break;
    case 6: OK(pthread_once(&once, note_winner)); break;
    case 7: value = mix(value, atomic_fetch_add(&counter, value)); break;
    case 8: value = mix(value, rand()); break;
    case 9: usleep(100); break;
    case 10:
        for (int i = 0; i < 8; i++) lock(&own[index]), exchange(), unlock(&own[index]);
        break;
    }
}

// Even threads make what odd ones wait for.
static void hand_over(long index) {
    lock(&common);
    if (index % 2 == 0) items++, OK(pthread_cond_signal(&stocked));
    while (index % 2 == 1 && items == 0) OK(pthread_cond_wait(&stocked, &common));
    items -= index % 2;
    exchange();
    unlock(&common);
    uint32_t word = value;
    EQUAL(index % 2 ? write(channel[1], &word, sizeof word) : read(channel[0], &word, sizeof word), sizeof word);
    value = mix(value, word);
}

static void note_address(long index, const volatile void *address) {
    addresses[index] = addresses[index] * 31 + (uintptr_t)address;
}

static void work(long index) {
    volatile uint32_t cells[CELLS] = {0};
    stacks[index] = cells;
    value = index;
    note_address(index, cells);
    note_address(index, (void *)pthread_self());
    note_address(index, (void *)(long)gettid());
    pthread_barrier_wait(&barrier);
    for (int round = 0; round < ROUNDS; round++) {
        race();
        if (prints) printf("thread %ld has %08x\n", index, value), fprintf(stderr, "round %d\n", round);
        synchronise(index, (value >> 16) % 11);
        void *block = malloc(value % (round % 2 ? 300 : 300000));
        note_address(index, block);
        if (round % 3) free(block);
        if (round % 8 == 0) hand_over(index), note_address(index, private_pages(1));
    }
    values[index] = value;
    pthread_barrier_wait(&barrier);
}

int main(int count, char **) {
    prints = count > 1;
    heap = calloc(CELLS, sizeof *heap);
    OK(pthread_barrier_init(&barrier, NULL, THREADS));
    OK(pthread_spin_init(&spinlock, 0));
    OK(sem_init(&semaphore, 0, 2));
    OK(pipe(channel));
    in_workers(THREADS, work);
    uintptr_t places = 0;
    for (int i = 0; i < THREADS; i++) value = mix(value, values[i]), places = places * 31 + addresses[i];
    printf("values %08x\naddresses %lx\n", value, places);
    return 0;
}
