// A library that a worker loaded has one copy of its data for all threads, and a fresh one after each reload.
//
// plugin: counter.c
#include "check.h"
#include <dlfcn.h>

static const char *plugin;
static void *library;
static long (*count_shared)(void), (*count_own)(void);

static void load(void) {
    CHECK((library = dlopen(plugin, RTLD_LAZY)));
    count_shared = dlsym(library, "count_shared");
    count_own = dlsym(library, "count_own");
    EQUAL(count_shared(), 1101);
    EQUAL(count_own(), 1);
}

static void unload(void) {
    EQUAL(count_shared(), 1105);
    OK(dlclose(library));
    CHECK(!dlopen(plugin, RTLD_NOW | RTLD_NOLOAD));
}

int main(int, char **arguments) {
    plugin = arguments[1];
    for (int round = 0; round < 4; round++) {
        in_worker(load);
        EQUAL(count_shared(), 1103);
        EQUAL(count_own(), 1);
        in_worker(unload);
    }
    return passed();
}
