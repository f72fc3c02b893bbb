// A plug-in that checks the order of its calls, keeps the traps that a program asks for, and disturbs all that ordinary
// code may: registers, errno, the heap, a lock, a stream and a point of cancellation.
//
// flags: -shared -fPIC

#include "witness.h"
#include "check.h"
#include <execinfo.h>

#ifndef VERSION
#define VERSION INSPECTOR_TRAPS_VERSION
#endif

struct witness witness;

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static bool is_running;
static long traps, started, ended;
// One more than the thread's number, between its start and its end.
static __thread uint32_t self;

static void keep(const struct inspector_host *host, const struct inspector_trap *trap) {
    CHECK(witness.count < LENGTH(witness.seen));
    struct sighting *seen = &witness.seen[witness.count++];
    *seen = (struct sighting){.trap = *trap, .value = *(const unsigned char *)trap->address};
    size_t length = host->name(trap->code, seen->code, sizeof seen->code);
    EQUAL(length, strlen(seen->code));
    EQUAL(host->name(trap->code, NULL, 0), length);
    host->name(trap->writer_code, seen->writer_code, sizeof seen->writer_code);
    void *frames[32];
    for (int i = backtrace(frames, LENGTH(frames)); i-- > 0;)
        seen->is_in_backtrace |= (uintptr_t)frames[i] - trap->code <= 1;
}

static int on_trap(const struct inspector_host *host, const struct inspector_trap *trap) {
    CHECK(is_running);
    EQUAL(self, trap->thread + 1);
    CHECK(trap->thread != trap->writer);
    lock(&mutex);
    traps++;
    if ((const char *)trap->address >= witness.start && (const char *)trap->address < witness.end) keep(host, trap);
    unlock(&mutex);

    char *text = malloc(64);
    CHECK(text != NULL);
    snprintf(text, 64, "%Lf", (long double)trap->size / 3);
    free(text);
    if (__builtin_cpu_supports("avx")) __asm__ volatile("vzeroall");
    pthread_testcancel();
    errno = EDOM;
    return INSPECTOR_KEEP_WRITER;
}

static void on_process_start(const struct inspector_host *host) {
    CHECK(!is_running && getenv("PATH") != NULL);
    is_running = true;
    host->count("start\n", 0, 0);
}

static void on_process_end(const struct inspector_host *) {
    CHECK(is_running && self == 0);
    is_running = false;
    fprintf(stderr, "witness: %ld threads started, %ld ended, %s\n", started, ended, traps ? "some traps" : "no traps");
}

static void on_thread_start(const struct inspector_host *, uint32_t thread) {
    CHECK(is_running && self == 0);
    self = thread + 1;
    __atomic_fetch_add(&started, 1, __ATOMIC_RELAXED);
}

static void on_thread_end(const struct inspector_host *, uint32_t thread) {
    EQUAL(self, thread + 1);
    self = 0;
    __atomic_fetch_add(&ended, 1, __ATOMIC_RELAXED);
}

const struct inspector_plugin inspector_traps_plugin = {
    VERSION, on_trap, on_process_start, on_process_end, on_thread_start, on_thread_end,
};
