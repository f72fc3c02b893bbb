/* The interface between `inspector record --traps PLUGIN` and its plug-in. docs/traps.md explains it.
 *
 * A plug-in is a shared library that defines `inspector_traps_plugin`:
 *
 *     static int on_trap(const struct inspector_host *host, const struct inspector_trap *trap) {
 *         host->count("read or written", trap->writer_code, trap->code);
 *         return INSPECTOR_KEEP_WRITER;
 *     }
 *
 *     const struct inspector_plugin inspector_traps_plugin = {.version = INSPECTOR_TRAPS_VERSION, .trap = on_trap};
 *
 * Its functions run in the program's threads, several at once, as ordinary code. Their own accesses raise no traps,
 * errno is restored after them, and the thread's signal handlers and cancellation wait until they return. They must
 * return, and must not fork or use a stream that the program uses.
 */
#ifndef INSPECTOR_TRAPS_H
#define INSPECTOR_TRAPS_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Changes whenever a structure does. A plug-in that was built for another version is refused. */
#define INSPECTOR_TRAPS_VERSION 1

enum inspector_kind {
    INSPECTOR_READ = 1,
    INSPECTOR_WRITE = 2,
    /* A read and then a write, as by an increment in memory or an atomic exchange. */
    INSPECTOR_UPDATE = INSPECTOR_READ | INSPECTOR_WRITE
};

/* What a trap handler returns. */
enum inspector_verdict {
    INSPECTOR_KEEP_WRITER = 0,
    /* This access counts as the last write of the trap's bytes, even if it only reads them. */
    INSPECTOR_BECOME_WRITER = 1
};

/* An access that is about to happen. It raises one trap for each run of its bytes that have the same last writer.
 *
 * Threads are numbered as in the recording: the main thread is 0, and the others count up in creation order. A code
 * point is an address inside an instruction. For glibc's string functions, system calls and free, that is the call. */
struct inspector_trap {
    /* The bytes that `writer` last wrote, at `writer_code`. */
    const void *address;
    size_t size;
    /* The whole access, which holds those bytes. */
    const void *access_address;
    size_t access_size;
    uintptr_t code;
    uintptr_t writer_code;
    uint32_t thread;
    uint32_t writer;
    /* An inspector_kind. */
    uint32_t kind;
};

/* What the recorder does for a plug-in. The pointer stays valid, and any thread may call these. */
struct inspector_host {
    /* Adds 1 to a row of the report, which the recorder writes however the program ends. A row is a label, of which 47
     * bytes are kept, and two code points. Either may be 0, for none. Only a row's first count takes a lock. */
    void (*count)(const char *label, uintptr_t from, uintptr_t to);
    /* Names a code point as the report does: "function (file:line)" or "module+0xoffset". Stores the name and returns
     * its length as snprintf does. It waits for the recorder, so keep names that you need again. */
    size_t (*name)(uintptr_t code, char *buffer, size_t size);
};

/* Any function but `trap` may be NULL. */
struct inspector_plugin {
    /* INSPECTOR_TRAPS_VERSION. */
    uint32_t version;
    /* Returns an inspector_verdict. */
    int (*trap)(const struct inspector_host *host, const struct inspector_trap *trap);
    /* Comes before all else, and before main. */
    void (*process_start)(const struct inspector_host *host);
    /* Comes after all else, at exit or _exit. A fatal signal or an exec ends the program without it. */
    void (*process_end)(const struct inspector_host *host);
    /* Runs in each thread, before its first trap. */
    void (*thread_start)(const struct inspector_host *host, uint32_t thread);
    /* Runs in each thread that ends, or that ends the process, after its last trap. */
    void (*thread_end)(const struct inspector_host *host, uint32_t thread);
};

__attribute__((visibility("default"))) extern const struct inspector_plugin inspector_traps_plugin;

#ifdef __cplusplus
}
#endif

#endif
