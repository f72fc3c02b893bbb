// What the test programs share. Nothing here uses an atomic, so including it never ends isolation.
#ifndef CHECK_H
#define CHECK_H

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define PAGE 4096L
#define MEGABYTE (1024L * 1024)
#define PAGE_ALIGNED __attribute__((aligned(PAGE)))
#define LENGTH(array) ((long)(sizeof(array) / sizeof((array)[0])))
// For a time-out that must not expire, however slow the run.
#define NEVER_MS 600000

static inline void check_equal(long actual, long expected, const char *text, const char *file, int line) {
    if (actual != expected) {
        dprintf(2, "%s:%d: %s is %ld, not %ld (errno %d)\n", file, line, text, actual, expected, errno);
        _exit(99);
    }
}

#define EQUAL(actual, expected) check_equal((long)(actual), (long)(expected), #actual, __FILE__, __LINE__)
#define CHECK(condition) check_equal(!!(condition), 1, #condition, __FILE__, __LINE__)
#define OK(call) check_equal((long)(call), 0, #call, __FILE__, __LINE__)
#define FAILS(call, error)                                                                                             \
    (check_equal((long)(call), -1, #call, __FILE__, __LINE__),                                                         \
     check_equal(errno, error, "errno after " #call, __FILE__, __LINE__))

// Prints a line at once, so that it survives a crash and is not doubled by a fork.
static inline void say(const char *line) {
    puts(line);
    fflush(stdout);
}

// The line shows that the program reached its end, which status 0 alone does not.
static inline int passed(void) {
    say("passed");
    return 0;
}

static inline pthread_t spawn_with(const pthread_attr_t *attributes, void *(*routine)(void *), void *argument) {
    pthread_t thread;
    OK(pthread_create(&thread, attributes, routine, argument));
    return thread;
}

static inline pthread_t spawn(void *(*routine)(void *), void *argument) { return spawn_with(NULL, routine, argument); }

static inline void *call_plain(void *function) {
    ((void (*)(void))function)();
    return NULL;
}

static inline pthread_t start(void (*function)(void)) { return spawn(call_plain, (void *)function); }

static inline void *join(pthread_t thread) {
    void *result;
    OK(pthread_join(thread, &result));
    return result;
}

static inline void in_worker(void (*function)(void)) { join(start(function)); }

struct numbered_call {
    void (*function)(long);
    long index;
    pthread_t thread;
};

static inline void *call_numbered(void *argument) {
    const struct numbered_call *call = (const struct numbered_call *)argument;
    call->function(call->index);
    return NULL;
}

// Runs function(0) to function(count - 1) at once, each in a thread of its own, and joins them.
static inline void in_workers(long count, void (*function)(long)) {
    struct numbered_call calls[count];
    for (long i = 0; i < count; i++) {
        calls[i].function = function;
        calls[i].index = i;
        calls[i].thread = spawn(call_numbered, &calls[i]);
    }
    for (long i = 0; i < count; i++) join(calls[i].thread);
}

static inline void lock(pthread_mutex_t *mutex) { OK(pthread_mutex_lock(mutex)); }
static inline void unlock(pthread_mutex_t *mutex) { OK(pthread_mutex_unlock(mutex)); }

// One counter for the whole program, by which threads take turns.
static struct {
    pthread_mutex_t mutex;
    pthread_cond_t changed;
    long reached;
} stages __attribute__((unused)) = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, 0};

static inline void reach_stage(long stage) {
    lock(&stages.mutex);
    stages.reached = stage;
    OK(pthread_cond_broadcast(&stages.changed));
    unlock(&stages.mutex);
}

static inline void await_stage(long stage) {
    lock(&stages.mutex);
    while (stages.reached < stage) OK(pthread_cond_wait(&stages.changed, &stages.mutex));
    unlock(&stages.mutex);
}

static inline bool stage_reached(long stage) {
    lock(&stages.mutex);
    bool reached = stages.reached >= stage;
    unlock(&stages.mutex);
    return reached;
}

static inline long milliseconds(clockid_t clock) {
    struct timespec now;
    OK(clock_gettime(clock, &now));
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static inline struct timespec after_ms(clockid_t clock, long delay) {
    long then = milliseconds(clock) + delay;
    struct timespec deadline = {then / 1000, then % 1000 * 1000000};
    return deadline;
}

static inline void sleep_ms(long delay) {
    struct timespec left = {delay / 1000, delay % 1000 * 1000000};
    while (nanosleep(&left, &left)) {}
}

__attribute__((noreturn)) static inline void sleep_forever(void) {
    for (;;) pause();
}

// Uses this much of the calling thread's CPU time.
static inline void burn_ms(long duration) {
    long end = milliseconds(CLOCK_THREAD_CPUTIME_ID) + duration;
    while (milliseconds(CLOCK_THREAD_CPUTIME_ID) < end)
        for (int i = 0; i < 100000; i++) __asm__ volatile("");
}

static inline char *map_pages(long pages, int protection, int flags) {
    void *memory = mmap(NULL, pages * PAGE, protection, flags | MAP_ANONYMOUS, -1, 0);
    CHECK(memory != MAP_FAILED);
    return (char *)memory;
}

static inline char *private_pages(long pages) { return map_pages(pages, PROT_READ | PROT_WRITE, MAP_PRIVATE); }

static inline bool all_bytes(const void *memory, int value, long length) {
    for (long i = 0; i < length; i++)
        if (((const unsigned char *)memory)[i] != (unsigned char)value) return false;
    return true;
}

// Creates a file of `length` equal bytes, and returns it open at its start.
static inline int filled_file(const char *path, int value, long length) {
    int file = open(path, O_RDWR | O_CREAT | O_TRUNC, 0600);
    CHECK(file >= 0);
    char block[PAGE];
    memset(block, value, PAGE);
    for (long done = 0; done < length; done += PAGE) EQUAL(pwrite(file, block, PAGE, done), PAGE);
    OK(ftruncate(file, length));
    return file;
}

static inline void send_byte(int file) { EQUAL(write(file, "x", 1), 1); }

static inline void receive_byte(int file) {
    char byte;
    EQUAL(TEMP_FAILURE_RETRY(read(file, &byte, 1)), 1);
}

static inline void take(sem_t *semaphore) { OK(TEMP_FAILURE_RETRY(sem_wait(semaphore))); }

static inline void on_signal(int number, void (*handler)(int), int flags) {
    struct sigaction action;
    memset(&action, 0, sizeof action);
    action.sa_handler = handler;
    action.sa_flags = flags;
    OK(sigaction(number, &action, NULL));
}

static inline void on_signal_info(int number, void (*handler)(int, siginfo_t *, void *), int flags) {
    struct sigaction action;
    memset(&action, 0, sizeof action);
    action.sa_sigaction = handler;
    action.sa_flags = flags | SA_SIGINFO;
    OK(sigaction(number, &action, NULL));
}

static inline sigset_t only_signal(int number) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, number);
    return set;
}

static inline void mask_signal(int how, int number) {
    sigset_t set = only_signal(number);
    OK(pthread_sigmask(how, &set, NULL));
}

// The child's exit status, or the negated signal that ended it.
static inline int await_child(pid_t child) {
    int status;
    CHECK(child > 0);
    EQUAL(TEMP_FAILURE_RETRY(waitpid(child, &status, 0)), child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}

#endif
