// Finds out whether an access faults, through the program's own handler.
#ifndef FAULT_H
#define FAULT_H

#include "check.h"
#include <setjmp.h>

static __thread sigjmp_buf before_access;
static __thread siginfo_t last_fault;

static inline void leave_access(int, siginfo_t *info, void *) {
    last_fault = *info;
    siglongjmp(before_access, 1);
}

static inline void catch_faults(void) {
    on_signal_info(SIGSEGV, leave_access, 0);
    on_signal_info(SIGBUS, leave_access, 0);
}

static inline bool read_faults(const volatile char *address) {
    if (sigsetjmp(before_access, 1)) return true;
    (void)*address;
    return false;
}

static inline bool write_faults(volatile char *address, char value) {
    if (sigsetjmp(before_access, 1)) return true;
    *address = value;
    return false;
}

#endif
