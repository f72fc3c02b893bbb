// Code that other code replaces at the same address: generated, and in libraries.
//
// plugin: counting.c
// plugin: doubling.c
#include <dlfcn.h>

#include "marks.h"

static char **plugins;
static unsigned char *page;

static void generate(const char *code, size_t size, int result) {
    OK(mprotect(page, PAGE, PROT_READ | PROT_WRITE));
    memcpy(page, code, size);
    OK(mprotect(page, PAGE, PROT_READ | PROT_EXEC));
    EQUAL(((int (*)(void))page)(), result);
}

static void load(const char *path, int result) {
    void *plugin = dlopen(path, RTLD_NOW);
    CHECK(plugin);
    int (*compute)(int) = (int (*)(int))dlsym(plugin, "compute");
    EQUAL(compute(4), result);
    print_place("own_plugin", (uintptr_t)compute & -PAGE, PAGE);
    OK(dlclose(plugin));
}

static void work(void) {
    // mov $3, %eax; ret
    generate("\xb8\x03\0\0\0\xc3", 6, 3);
    // xor %eax, %eax; 1: inc %eax; cmp $5, %eax; jne 1b; ret
    generate("\x31\xc0\xff\xc0\x83\xf8\x05\x75\xf9\xc3", 10, 5);
    load(plugins[0], 6);
    load(plugins[1], 8);
}

int main(int count, char **arguments) {
    EQUAL(count, 3);
    plugins = arguments + 1;
    page = mmap(NULL, PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    print_place("own_page", (uintptr_t)page, PAGE);
    return mark(work);
}
