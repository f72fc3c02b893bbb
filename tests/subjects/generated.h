// The fixed part of a generated program. Each thread counts its own sync calls, so it knows which node it is in. Each
// write stores a new value that names that node, and every access is noted in the file notes.<thread>.
//
// The generator defines THREADS, REGIONS, REGION_PAGES and GROUPS before it includes this.
#include "check.h"

#define CELLS_PER_PAGE (PAGE / (long)sizeof(uint64_t))
#define REGION_CELLS (REGION_PAGES * CELLS_PER_PAGE)
#define SYNC(call) (self.node++, (call))

enum { GLOBAL, HEAP, MAPPED, MAIN_STACK, WORKER_STACK };
enum { WROTE, READ, READ_UNDER_MUTEX, USED_STREAM, ENDED };
enum { MOST_NOTES = 1 << 20 };

struct note {
    uint64_t kind, node, address, value;
};

// Nothing else shares a page with the cells, or with what the threads only read.
static uint64_t global_cells[REGION_CELLS] PAGE_ALIGNED;
static struct PAGE_ALIGNED {
    volatile uint64_t *regions[REGIONS];
    FILE *streams[GROUPS];
} setup;

static struct PAGE_ALIGNED {
    pthread_barrier_t barrier;
    struct {
        pthread_mutex_t mutex;
        pthread_cond_t changed;
        pthread_rwlock_t rwlock;
        pthread_spinlock_t spin;
        pthread_once_t once;
        sem_t semaphore, turns[THREADS];
    } of[GROUPS];
} sync_objects;

static __thread struct {
    uint64_t thread, node, writes, count;
    struct note *notes;
    struct timespec real, monotonic;
} self;

static inline void note(uint64_t kind, const volatile void *address, uint64_t value) {
    CHECK(self.count < MOST_NOTES);
    self.notes[self.count++] = (struct note){kind, self.node, (uintptr_t)address, value};
}

static inline volatile uint64_t *cell(int region, long page, long column) {
    return setup.regions[region] + page * CELLS_PER_PAGE + column;
}

static inline void write_cell(volatile uint64_t *place) {
    uint64_t value = self.thread << 56 | self.node << 24 | ++self.writes;
    *place = value;
    note(WROTE, place, value);
}

static inline uint64_t read_cell(const volatile uint64_t *place, int kind) {
    uint64_t value = *place;
    note(kind, place, value);
    return value;
}

static inline void begin_thread(long thread) {
    self.thread = thread;
    self.notes = (struct note *)private_pages(MOST_NOTES * sizeof(struct note) / PAGE);
    self.real = after_ms(CLOCK_REALTIME, NEVER_MS);
    self.monotonic = after_ms(CLOCK_MONOTONIC, NEVER_MS);
}

static inline void end_thread(void) {
    char name[] = "notes.0";
    name[6] += self.thread;
    note(ENDED, NULL, 0);
    EQUAL(write(creat(name, 0600), self.notes, self.count * sizeof(struct note)), self.count * sizeof(struct note));
}

static inline void lend_stack(int region, volatile uint64_t *cells) {
    for (long i = 0; i < REGION_CELLS; i++) cells[i] = 0;
    setup.regions[region] = cells;
}

static inline void set_up(void) {
    pthread_mutexattr_t attributes;
    setup.regions[GLOBAL] = global_cells;
    setup.regions[HEAP] = memset(valloc(REGION_PAGES * PAGE), 0, REGION_PAGES * PAGE);
    setup.regions[MAPPED] = (uint64_t *)private_pages(REGION_PAGES);
    OK(pthread_mutexattr_init(&attributes));
    OK(pthread_barrier_init(&sync_objects.barrier, NULL, THREADS));
    for (int group = 0; group < GROUPS; group++) {
        OK(pthread_mutexattr_settype(&attributes, group % 4));
        OK(pthread_mutex_init(&sync_objects.of[group].mutex, &attributes));
        OK(pthread_cond_init(&sync_objects.of[group].changed, NULL));
        OK(pthread_rwlock_init(&sync_objects.of[group].rwlock, NULL));
        OK(pthread_spin_init(&sync_objects.of[group].spin, PTHREAD_PROCESS_PRIVATE));
        OK(sem_init(&sync_objects.of[group].semaphore, 0, 1));
        for (int thread = 0; thread < THREADS; thread++) OK(sem_init(&sync_objects.of[group].turns[thread], 0, 0));
        CHECK((setup.streams[group] = fopen("/dev/null", "w")));
    }
}

// Each of these takes its object in the plain (0), try (1), timed (2) or clock (3) form. A failed try is a node too.
#define RETRY(call)                                                                                                    \
    while (SYNC(call)) usleep(50)

#define DEFINE_TAKE(name, type, plain, attempt, timed, clocked)                                                        \
    static inline void name(type *object, int form) {                                                                  \
        if (form == 0) OK(SYNC(plain(object)));                                                                        \
        if (form == 1) RETRY(attempt(object));                                                                         \
        if (form == 2) OK(SYNC(timed(object, &self.real)));                                                            \
        if (form == 3) OK(SYNC(clocked(object, CLOCK_MONOTONIC, &self.monotonic)));                                    \
    }

DEFINE_TAKE(take_mutex, pthread_mutex_t, pthread_mutex_lock, pthread_mutex_trylock, pthread_mutex_timedlock,
            pthread_mutex_clocklock)
DEFINE_TAKE(take_to_read, pthread_rwlock_t, pthread_rwlock_rdlock, pthread_rwlock_tryrdlock,
            pthread_rwlock_timedrdlock, pthread_rwlock_clockrdlock)
DEFINE_TAKE(take_to_write, pthread_rwlock_t, pthread_rwlock_wrlock, pthread_rwlock_trywrlock,
            pthread_rwlock_timedwrlock, pthread_rwlock_clockwrlock)
DEFINE_TAKE(take_semaphore, sem_t, sem_wait, sem_trywait, sem_timedwait, sem_clockwait)

static inline void take_spin(pthread_spinlock_t *spin, int form) {
    if (form % 2)
        RETRY(pthread_spin_trylock(spin));
    else
        OK(SYNC(pthread_spin_lock(spin)));
}

// A stream is data too, which the nodes on both sides of its lock may use.
static inline void take_stream(FILE *stream, int form) {
    note(USED_STREAM, stream, 0);
    if (form % 2)
        RETRY(ftrylockfile(stream));
    else
        SYNC(flockfile(stream));
    note(USED_STREAM, stream, 0);
}

static inline void drop_stream(FILE *stream) {
    SYNC(funlockfile(stream));
    note(USED_STREAM, stream, 0);
}

// Waits, with the group's mutex held, until somebody has written the flag.
static inline void await_flag(int group, const volatile uint64_t *flag, int form) {
    pthread_cond_t *changed = &sync_objects.of[group].changed;
    pthread_mutex_t *mutex = &sync_objects.of[group].mutex;
    while (!read_cell(flag, READ_UNDER_MUTEX)) {
        if (form < 2) OK(SYNC(pthread_cond_wait(changed, mutex)));
        if (form == 2) OK(SYNC(pthread_cond_timedwait(changed, mutex, &self.real)));
        if (form == 3) OK(SYNC(pthread_cond_clockwait(changed, mutex, CLOCK_MONOTONIC, &self.monotonic)));
    }
}

static inline void join_in_form(pthread_t thread, int form) {
    if (form == 0) OK(SYNC(pthread_join(thread, NULL)));
    if (form == 1) RETRY(pthread_tryjoin_np(thread, NULL));
    if (form == 2) OK(SYNC(pthread_timedjoin_np(thread, NULL, &self.real)));
    if (form == 3) OK(SYNC(pthread_clockjoin_np(thread, NULL, CLOCK_MONOTONIC, &self.monotonic)));
}
