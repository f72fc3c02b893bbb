// Two threads load one library and bind its functions lazily.
// ThreadSanitizer does not see the loader's lock, which its constructor runs under.
//
// plugin: counting.c
#include <dlfcn.h>

#include "corpus.h"

static const char *path;

static void load(long id) {
    long *(*counter)(long) = dlsym(dlopen(path, RTLD_LAZY), "counter");
    (*counter(RACY ? 0 : id))++; // race on counters
}

int main(int count, char **arguments) {
    path = arguments[count - 1];
    in_workers(2, load);
}
