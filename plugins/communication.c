// The communication graph: an edge leads from each write to each access by another thread that came upon it.

#include <inspector_traps.h>

static int add_edge(const struct inspector_host *host, const struct inspector_trap *trap) {
    static const char *const labels[] = {
        [INSPECTOR_READ] = "write->read", [INSPECTOR_WRITE] = "write->write", [INSPECTOR_UPDATE] = "write->update"};
    host->count(labels[trap->kind], trap->writer_code, trap->code);
    return INSPECTOR_KEEP_WRITER;
}

const struct inspector_plugin inspector_traps_plugin = {.version = INSPECTOR_TRAPS_VERSION, .trap = add_edge};
