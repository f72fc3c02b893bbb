// CCI-Prev: the code points that use written memory straight after another thread has, whether that read it or wrote it.

#include <inspector_traps.h>

static int add_point(const struct inspector_host *host, const struct inspector_trap *trap) {
    static const char *const labels[] = {
        [INSPECTOR_READ] = "read", [INSPECTOR_WRITE] = "write", [INSPECTOR_UPDATE] = "update"};
    host->count(labels[trap->kind], 0, trap->code);
    // The table of last writers thereby holds the last thread to use each byte.
    return INSPECTOR_BECOME_WRITER;
}

const struct inspector_plugin inspector_traps_plugin = {.version = INSPECTOR_TRAPS_VERSION, .trap = add_point};
