// Runs a function between two marks, in the main thread and then in a worker, and prints where all code was.
#ifndef MARKS_H
#define MARKS_H

#include <dlfcn.h>
#include <link.h>

#include "check.h"

#define OPAQUE __attribute__((noipa))

static OPAQUE void begin_mark(void) {}
static OPAQUE void end_mark(void) {}

static void (*marked_function)(void);

// The stepper starts at one of these signals and stops at the next.
static void tell_stepper(void) {
    if (getenv("STEPPED")) {
        raise(SIGSTKFLT);
    }
}

static void run_marked(void) {
    tell_stepper();
    begin_mark();
    marked_function();
    end_mark();
    tell_stepper();
}

static void print_place(const char *name, uintptr_t address, size_t size) {
    printf("%s %lu %zu\n", name, (unsigned long)address, size);
}

static int print_module(struct dl_phdr_info *module, size_t size, void *unused) {
    (void)size, (void)unused;
    for (int index = 0; index < module->dlpi_phnum; index++) {
        const Elf64_Phdr *segment = &module->dlpi_phdr[index];
        if (segment->p_type == PT_LOAD && (segment->p_flags & PF_X)) {
            const char *name = module->dlpi_name[0] ? basename(module->dlpi_name) : "own";
            print_place(name, module->dlpi_addr + segment->p_vaddr, segment->p_memsz);
        }
    }
    return 0;
}

static int mark(void (*function)(void)) {
    marked_function = function;
    // The first run binds symbols, which takes another path when a library is preloaded.
    function();
    run_marked();
    in_worker(run_marked);
    print_place("begin", (uintptr_t)begin_mark, 0);
    print_place("end", (uintptr_t)end_mark, 0);
    // qsort and printf free a null pointer, and the recorder's `free` is not traced.
    Dl_info found;
    const Elf64_Sym *symbol;
    CHECK(dladdr1(dlsym(RTLD_DEFAULT, "free"), &found, (void **)&symbol, RTLD_DL_SYMENT));
    print_place("hooked", (uintptr_t)found.dli_saddr, symbol->st_size);
    return dl_iterate_phdr(print_module, NULL);
}

#endif
