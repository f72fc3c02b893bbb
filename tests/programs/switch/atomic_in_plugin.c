// An atomic in a library that is loaded while threads run ends isolation.
//
// plugin: atomic_add.c
// memory: shared (atomics)
#include "check.h"
#include <dlfcn.h>

static const char *plugin;
static void (*atomic_add)(long *);
static long counter;

static void count(long index) {
    if (index == 0) {
        CHECK((atomic_add = dlsym(dlopen(plugin, RTLD_NOW), "atomic_add")));
        reach_stage(1);
    }
    await_stage(1);
    for (int i = 0; i < 20000; i++) atomic_add(&counter);
}

int main(int, char **arguments) {
    plugin = arguments[1];
    in_workers(3, count);
    EQUAL(counter, 60000);
    return passed();
}
