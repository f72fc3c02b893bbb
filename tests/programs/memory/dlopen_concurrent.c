// Threads load, use and unload the same libraries at once, ordered by nothing but the loader's lock.
//
// plugin: counter.c
#include "check.h"
#include <dlfcn.h>

static const char *plugin;

static void work(long) {
    for (int i = 0; i < 10; i++) {
        void *library = dlopen(plugin, RTLD_NOW), *maths = dlopen("libm.so.6", RTLD_LAZY);
        CHECK(library && maths);
        EQUAL(((double (*)(double))dlsym(maths, "exp2"))(5), 32);
        CHECK(((long (*)(void))dlsym(library, "count_own"))() >= 1);
        CHECK(!dlsym(library, "absent") && strstr(dlerror(), "absent"));
        OK(dlclose(library));
        OK(dlclose(maths));
    }
}

int main(int, char **arguments) {
    plugin = arguments[1];
    in_workers(3, work);
    return passed();
}
