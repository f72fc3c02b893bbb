// Makes addresses with every kind of instruction that replay models, at every width, and with some that it does not.
#include <stdint.h>

static char table[256];
static uint64_t words[4];

// Each `use` turns the low byte of a register into an address. The loop gives the samples many places to fall on.
__asm__(".intel_syntax noprefix\n.text\n"
        ".macro use register\n movzx r8d, \\register\n add byte ptr [rsi + r8], 1\n .endm\n"
        ".macro all operation\n"
        " \\operation rax, rdx\n use al\n \\operation edx, eax\n use dl\n \\operation ax, dx\n \\operation ah, dl\n"
        " \\operation dl, ah\n use al\n \\operation rdx, -77\n \\operation eax, 0x80000001\n \\operation [rdi], edx\n"
        " \\operation dx, [rdi + 2]\n use dl\n call stir\n .endm\n"
        ".macro shifts operation\n"
        " \\operation rax, cl\n \\operation edx, cl\n use dl\n \\operation ax, cl\n \\operation dh, cl\n use al\n"
        " \\operation edx, 1\n \\operation rax, 13\n \\operation qword ptr [rdi], 3\n use al\n call stir\n .endm\n"
        ".macro conditions setter\n"
        " .irp condition, e, ne, b, ae, be, a, l, ge, le, g, s, ns, o, p\n"
        " \\setter\n set\\condition r9b\n cmov\\condition r10d, eax\n cmov\\condition r11w, [rdi]\n"
        " use r9b\n use r10b\n use r11b\n .endr\n call stir\n .endm\n"
        "stir: imul rbx, rbx, 1664525\n add rbx, 1013904223\n mov rax, rbx\n rol rbx, 29\n lea rdx, [rbx + rax * 4]\n"
        " mov ecx, ebx\n mov [rdi], rdx\n lea r8, [rip + 1f]\n jmp r8\n 1: ret\n"
        "exercise: push rbp\n mov rbp, rsp\n push rbx\n mov rbx, rdx\n call stir\n"
        " .irp operation, add, sub, and, or, xor, mov, adc, sbb\n all \\operation\n .endr\n"
        " .irp operation, shl, shr, sar, rol, ror, rcl\n shifts \\operation\n .endr\n"
        " conditions \"cmp eax, edx\"\n conditions \"cmp al, dh\"\n conditions \"test rax, rdx\"\n"
        " conditions \"add ax, dx\"\n conditions \"dec rax\"\n conditions \"xor eax, eax\"\n"
        " .irp operation, inc, dec, neg, not, mul, imul\n"
        " \\operation rdx\n \\operation eax\n use al\n \\operation dx\n \\operation ah\n \\operation dword ptr [rdi]\n"
        " use dl\n call stir\n .endr\n"
        " movsx eax, dh\n movsx dx, al\n movsxd rcx, edx\n movsx rax, word ptr [rdi + 1]\n movzx dx, ah\n cdqe\n"
        " use al\n call stir\n cwde\n cqo\n xchg eax, edx\n xchg rcx, rax\n xchg al, dh\n xchg ecx, ecx\n use cl\n"
        " call stir\n lea eax, [edx + ecx * 8 - 5]\n lea rcx, [eax + edx]\n lea dx, [rax + rcx]\n bswap ecx\n use cl\n"
        " imul eax, [rdi], -3\n imul dx, ax\n add eax, eax\n use al\n call stir\n"
        " push rax\n push -2\n push qword ptr [rdi]\n pop qword ptr [rdi + 8]\n pop rdx\n push rsp\n pop rsp\n"
        " push ax\n pop dx\n pushfq\n popfq\n pop rcx\n use cl\n use dl\n mov al, [rdi + 8]\n use al\n call stir\n"
        " cmpxchg [rdi], rdx\n mov rcx, [rdi]\n use cl\n lock xadd [rdi], eax\n xchg [rdi], dl\n mfence\n use al\n"
        " movq xmm0, rax\n movups [rdi], xmm0\n mov cl, [rdi]\n use cl\n and eax, 63\n bts [rdi], rax\n"
        " mov cl, [rdi]\n use cl\n push rdi\n mov ecx, 9\n rep stosb\n pop rdi\n mov cl, [rdi]\n use cl\n"
        " cmp al, cl\n jne 2f\n use al\n 2: mov rax, rbx\n mov rbx, [rbp - 8]\n leave\n ret\n .att_syntax\n");

uint64_t exercise(uint64_t *scratch, char *table, uint64_t seed);

int main(void) {
    uint64_t seed = 1;
    for (int round = 0; round < 300; round++) seed = exercise(words, table, seed);
}
