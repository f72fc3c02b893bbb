// Makes one kind of access to each row of `rows`, and prints the bytes that each must be logged as reading or writing.
#include <immintrin.h>

#include "check.h"

static unsigned char rows[32][256] PAGE_ALIGNED;
static __thread long in_thread;
static int row;

static void expect(const char *name, char kind, const void *start, long length) {
    printf("%s %c %lu %ld\n", name, kind, (unsigned long)start, length);
}

#define RUN(text, ...) __asm__ volatile(text ::"r"(rows[++row]), ##__VA_ARGS__ : "rax", "rcx", "rsi", "rdi", "memory")
#define WRITES(name, offset, length) expect(name, 'w', rows[row] + (offset), length)
#define READS(name, offset, length) expect(name, 'r', rows[row] + (offset), length)

static void general(void) {
    RUN("movb $1, 1(%0); movw $1, 4(%0); movl $1, 8(%0); movq $1, 60(%0)");
    WRITES("sizes", 1, 1), WRITES("sizes", 4, 2), WRITES("sizes", 8, 4), WRITES("sizes", 60, 8);
    RUN("mov $3, %%ecx; addl $1, 4(%0,%%rcx,8); inc %%ecx; mov -2(%0,%%rcx,4), %%ax");
    WRITES("indexed", 28, 4), READS("indexed", 28, 4), READS("indexed", 14, 2);
    RUN("lea 16(%0), %%rsi; lea 100(%0), %%rdi; mov $9, %%ecx; rep movsq");
    READS("copy", 16, 72), WRITES("copy", 100, 72);
    RUN("lea 100(%0), %%rdi; mov $5, %%ecx; std; rep stosw; cld; rep stosb");
    WRITES("backwards", 92, 10);
    RUN("movb $1, 9(%0); mov %0, %%rdi; mov $100, %%ecx; mov $1, %%al; repne scasb");
    WRITES("scan", 9, 1), READS("scan", 0, 10);
    RUN("mov $-9, %%rax; btsq %%rax, 64(%0)");
    WRITES("bit", 62, 1), READS("bit", 62, 1);
    RUN("mov %%rsp, %%rax; lea 200(%0), %%rsp; push %%rax; pushw $1; movb $1, -8(%%rsp); mov %%rax, %%rsp");
    WRITES("stack", 190, 10), WRITES("stack", 182, 1);
    RUN("prefetcht0 (%0); nopl 8(%0); lea 16(%0), %%rax; fldz; fstpt 32(%0); movups %%xmm0, 57(%0)");
    WRITES("wide", 32, 10), WRITES("wide", 57, 16);
    RUN("lock incl 8(%0)");
    WRITES("atomic", 8, 4);
    __asm__ volatile("movq $1, %0" : "=m"(in_thread));
    expect("thread", 'w', &in_thread, 8);
}

__attribute__((target("avx2"))) static void with_avx2(void) {
    const __m256i mask = _mm256_setr_epi32(-1, 0, 0, -1, -1, 0, 0, 0), indices = _mm256_setr_epi32(9, 1, 2, -3, 5, 6, 7, 8);
    RUN("vpmaskmovd %1, %1, (%0)", "x"(mask));
    WRITES("sign_mask", 0, 4), WRITES("sign_mask", 12, 8);
    __asm__ volatile("vmovdqa %1, %%ymm14; vpgatherdd %%ymm14, 64(%0,%2,4), %%ymm15" ::"r"(rows[++row]), "x"(mask), "x"(indices)
                     : "xmm14", "xmm15", "memory");
    READS("gather", 100, 4), READS("gather", 52, 4), READS("gather", 84, 4);
}

__attribute__((target("avx512bw,avx512vl"))) static void with_avx512(void) {
    RUN("mov $0x8000000000000f00, %%rax; kmovq %%rax, %%k7; vmovdqu8 %%zmm0, 32(%0)%{%%k7%}");
    WRITES("byte_mask", 40, 4), WRITES("byte_mask", 95, 1);
    RUN("mov $0x85, %%eax; kmovw %%eax, %%k7; vpcompressd %%zmm0, 8(%0)%{%%k7%}");
    WRITES("compress", 8, 12);
    RUN("mov $0x6, %%eax; kmovw %%eax, %%k7; vpscatterqq %1, (%0,%1,8)%{%%k7%}", "x"(_mm256_setr_epi64x(1, 20, 3, 4)));
    WRITES("scatter", 160, 8), WRITES("scatter", 24, 8);
}

static void work(void) {
    general();
    if (__builtin_cpu_supports("avx2")) with_avx2();
    if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")) with_avx512();
}

int main(void) {
    expect("rows", '-', rows, sizeof rows);
    in_worker(work);
    return 0;
}
