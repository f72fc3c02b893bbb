// Functions that were looked up in glibc itself work on the same heap and mutexes as all others.
//
// plugin: deep.c
#include "check.h"
#include <dlfcn.h>

static void *library;
static long counter;

static void work(long) {
    void (*count)(long *) = dlsym(library, "count");
    void (*dispose)(void *) = dlsym(library, "dispose");
    void (*own_free)(void *) = dlsym(dlopen("libc.so.6", RTLD_NOW), "free");
    dispose(strdup("deep"));
    own_free(strdup("by handle"));
    for (int i = 0; i < 500; i++) count(&counter);
}

int main(int, char **arguments) {
    CHECK((library = dlopen(arguments[1], RTLD_LAZY | RTLD_DEEPBIND)));
    in_workers(3, work);
    EQUAL(counter, 1500);
    return passed();
}
