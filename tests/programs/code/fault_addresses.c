// A fault reports the program's own instruction, with its registers as they were, and can be repaired or skipped.
#include <ucontext.h>

#include "check.h"

extern const char bad_load[], bad_call[], bad_copy[], bad_divide[], bad_opcode[], after_trap[];
void make_faults(char *page);
static const char *const places[] = {bad_load, bad_call, bad_copy, bad_divide, bad_opcode, after_trap};
static char *page;
static int faults;

__asm__(".text\n.globl make_faults, bad_load, bad_call, bad_copy, bad_divide, bad_opcode, after_trap\n"
        "make_faults: mov $11, %r11d; mov %rdi, %r8\n"
        "bad_load: mov (%r8), %rax\n"
        "bad_call: call *4096(%r8)\n"
        "lea 8000(%r8), %rdi; mov %r8, %rsi; mov $400, %ecx\n"
        "bad_copy: rep movsb\n"
        "bad_divide: div %ecx\n"
        "bad_opcode: ud2\n"
        "int3\n"
        "after_trap: ret");

static void nothing(void) {}

static void handle(int number, siginfo_t *info, void *untyped) {
    greg_t *registers = ((ucontext_t *)untyped)->uc_mcontext.gregs;
    EQUAL(registers[REG_RIP], places[faults]);
    EQUAL(registers[REG_R11], 11);
    if (number == SIGSEGV) {
        EQUAL(((char *)info->si_addr - page) / PAGE, faults);
        OK(mprotect(page + faults * PAGE, PAGE, PROT_READ | PROT_WRITE));
    } else if (number != SIGTRAP) {
        EQUAL(info->si_addr, places[faults]);
        registers[REG_RIP] += 2;
    }
    faults++;
}

static void work(void) {
    page = private_pages(3);
    *(void (**)(void))(page + PAGE) = nothing;
    page[399] = 'x';
    OK(mprotect(page, 3 * PAGE, PROT_NONE));
    make_faults(page);
    EQUAL(faults, LENGTH(places));
    EQUAL(page[8399], 'x');
}

int main(void) {
    const int numbers[] = {SIGSEGV, SIGFPE, SIGILL, SIGTRAP};
    for (long i = 0; i < LENGTH(numbers); i++) on_signal_info(numbers[i], handle, 0);
    in_worker(work);
    return passed();
}
