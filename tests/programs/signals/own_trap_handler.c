// The program's own int3 and ud2 reach its handlers, which see and can change the interrupted registers.
#include "check.h"

static void answer(int number, siginfo_t *, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    registers[REG_RAX] += number;
    if (number == SIGILL) registers[REG_RIP] += 2;
}

static void work(long) {
    long value = 100;
    __asm__ volatile("int3; ud2" : "+a"(value));
    EQUAL(value, 100 + SIGTRAP + SIGILL);
}

int main(void) {
    on_signal_info(SIGTRAP, answer, 0);
    on_signal_info(SIGILL, answer, 0);
    in_workers(2, work);
    return passed();
}
