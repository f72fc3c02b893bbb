// Instructions that compilers rarely make work: they are the ones that a translator has to treat specially.
#include "check.h"

long operand = 0x1234, (*indirect)(void);
__thread long (*indirect_in_thread)(void);

long counts_with_loop(long times), flags_survive_return(void), pops_its_argument(void), changes_its_return(void);
long keeps_red_zone(void), uses_every_register(void), finds_its_address(void), syscall_leaves_address(void);
long calls_through_memory(void), seven(void);

#define FUNCTION(name, body) ".globl " #name "\n" #name ":\n" body "\n"
#define EACH_SPARE(text) ".irp r, rbx,rdx,rsi,rdi,r8,r9,r10,r11,r12,r13,r14,r15\n" text "\n.endr\n"

__asm__(".text\n" //
        FUNCTION(seven, "mov $7, %eax; ret")
        FUNCTION(counts_with_loop, "xor %eax, %eax; mov %rdi, %rcx; jrcxz 2f; 1: add $2, %rax; loop 1b; 2: ret")
        FUNCTION(flags_survive_return, "lea 1f(%rip), %rdx; xor %eax, %eax; call *%rdx; adc $0, %eax; call 1f;"
                                       "lea 2f(%rip), %rdx; jmp *%rdx; 1: stc; ret; 2: adc $0, %eax; ret")
        FUNCTION(pops_its_argument, "push $5; call 1f; ret; 1: mov 8(%rsp), %rax; ret $8")
        FUNCTION(changes_its_return, "mov $1, %ecx; call 1f; ud2; mov %rcx, %rax; ret; 1: addq $2, (%rsp); ret")
        FUNCTION(keeps_red_zone, "movq $3, -8(%rsp); movq $4, -128(%rsp); lea 1f(%rip), %rax; jmp *%rax;"
                                 "1: mov $39, %eax; syscall; mov -8(%rsp), %rax; add -128(%rsp), %rax; ret")
        FUNCTION(uses_every_register, "push %rbx; push %r12; push %r13; push %r14; push %r15; mov $1000, %ecx\n"
                                      EACH_SPARE("xor %\\r, %\\r") "1:\n" EACH_SPARE("add operand(%rip), %\\r")
                                      "dec %ecx; jnz 1b; xor %eax, %eax\n" EACH_SPARE("add %\\r, %rax")
                                      "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; ret")
        FUNCTION(finds_its_address, "call 1f; 1: pop %rax; lea 1b(%rip), %rdx; sub %rdx, %rax; ret")
        FUNCTION(syscall_leaves_address, "mov $39, %eax; syscall; 1: lea 1b(%rip), %rax; sub %rcx, %rax; ret")
        FUNCTION(calls_through_memory, "call *indirect(%rip); push indirect(%rip); mov %rax, %rdx; call *(%rsp);"
                                       "add %rax, %rdx; pop %rax; call *%fs:indirect_in_thread@tpoff;"
                                       "add %rdx, %rax; ret"));

static void work(void) {
    indirect = indirect_in_thread = seven;
    for (long round = 0; round < 3; round++) {
        EQUAL(counts_with_loop(round * 100), round * 200);
        EQUAL(flags_survive_return(), 2);
        EQUAL(pops_its_argument(), 5);
        EQUAL(changes_its_return(), 1);
        EQUAL(keeps_red_zone(), 7);
        EQUAL(uses_every_register(), 12 * 1000 * operand);
        EQUAL(finds_its_address(), 0);
        EQUAL(syscall_leaves_address(), 0);
        EQUAL(calls_through_memory(), 21);
    }
}

int main(void) {
    in_worker(work);
    return passed();
}
