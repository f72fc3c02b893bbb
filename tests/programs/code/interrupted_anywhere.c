// Wherever a signal strikes, its handler sees the program's own address and registers, and the work goes on unharmed.
//
// memory: any (it waits on a flag)
#include <sys/time.h>
#include <ucontext.h>

#include "check.h"

extern const char churn_start[], churn_end[];
long churn(long rounds), step = 3;
static volatile long handled, handled_in_churn;

// The registers that compilers use least hold known values throughout.
__asm__(".text\n.globl churn, churn_start, churn_end\n"
        "churn: mov $10, %r10d; mov $11, %r11d; xor %eax, %eax; lea 2f(%rip), %rsi\n"
        "churn_start: call 2f; call *%rsi; test $1, %dil; jz 1f; call 2f\n"
        "1: dec %rdi; jnz churn_start; ret\n"
        "2: add step(%rip), %rax; ret\n"
        "churn_end:");

static void handle(int number, siginfo_t *info, void *untyped) {
    const greg_t *registers = ((ucontext_t *)untyped)->uc_mcontext.gregs;
    const char *place = (const char *)registers[REG_RIP];
    EQUAL(number, info->si_signo);
    EQUAL(registers[REG_EFL] & 0x100, 0);
    if (place >= churn_start && place < churn_end) {
        EQUAL(registers[REG_R10], 10);
        EQUAL(registers[REG_R11], 11);
        handled_in_churn++;
    }
    handled++;
}

static void work(void) {
    mask_signal(SIG_UNBLOCK, SIGALRM);
    while (handled < 300) EQUAL(churn(200000), 500000 * step);
    mask_signal(SIG_BLOCK, SIGALRM);
}

int main(void) {
    const struct itimerval often = {{0, 700}, {0, 700}};
    on_signal_info(SIGALRM, handle, 0);
    mask_signal(SIG_BLOCK, SIGALRM);
    OK(setitimer(ITIMER_REAL, &often, NULL));
    in_worker(work);
    CHECK(handled_in_churn > 0);
    return passed();
}
