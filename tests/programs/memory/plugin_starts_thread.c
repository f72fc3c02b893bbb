// A thread that a constructor started inside dlopen shares memory with the others.
//
// plugin: early_thread.c
#include "check.h"
#include <dlfcn.h>

static void *load(void *path) { return dlsym(dlopen(path, RTLD_NOW), "ask_to_double"); }

int main(int, char **arguments) {
    long (*ask_to_double)(long) = join(spawn(load, arguments[1]));
    EQUAL(ask_to_double(21), 42);
    return passed();
}
