// Flags, vector registers, the red zone, the rounding mode and errno are the same after a page trap and a syscall.
//
// flags: -lm
#include "check.h"
#include <fenv.h>

static void work(void) {
    char *pages = private_pages(64);
    OK(fesetround(FE_UPWARD));
    for (long i = 0; i < 64; i += 4) {
        long vector, below_stack;
        char carry;
        errno = EDOM;
        __asm__ volatile("movq %[mark], %%xmm7; movq %[mark], -120(%%rsp); stc;"
                         "movb $1, (%[page]); movl $110, %%eax; syscall;"
                         "setc %[carry]; movq %%xmm7, %[vector]; movq -120(%%rsp), %[below]"
                         : [carry] "=r"(carry), [vector] "=r"(vector), [below] "=r"(below_stack)
                         : [mark] "r"(i + 1000), [page] "r"(pages + i * PAGE)
                         : "rax", "rcx", "r11", "xmm7", "memory", "cc");
        CHECK(carry == 1 && vector == i + 1000 && below_stack == i + 1000);
        EQUAL(errno, EDOM);
        EQUAL(fegetround(), FE_UPWARD);
    }
}

int main(void) {
    in_worker(work);
    return passed();
}
