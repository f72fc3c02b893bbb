// Every atomic instruction, in each size, gives the processor's own results and flags.
//
// memory: shared (atomics)
#include "check.h"

static uint64_t signature;
static struct {
    _Alignas(16) uint64_t words[4];
} memory;

static void note(uint64_t value) { signature = (signature ^ value ^ value >> 32) * 0x100000001b3; }

// Runs with `left` in memory, `right` in rcx and `other` in rax and, by its lowest bit, in the carry flag.
#define RUN(instruction, defined_flags)                                                                                \
    do {                                                                                                               \
        uint64_t a = other, b = ~right, c = right, d = other, flags;                                                   \
        memory.words[0] = memory.words[1] = memory.words[2] = memory.words[3] = left;                                  \
        __asm__ volatile("lea -128(%%rsp), %%rsp; bt $0, %%eax;" instruction "; pushf; pop %4; lea 128(%%rsp), %%rsp"  \
                         : "+a"(a), "+b"(b), "+c"(c), "+d"(d), "=&r"(flags)                                            \
                         : "S"(&memory.words[2])                                                                       \
                         : "memory", "cc");                                                                            \
        note(a), note(b), note(c), note(d), note(flags & (defined_flags));                                             \
        for (int i = 0; i < 4; i++) note(memory.words[i]);                                                             \
    } while (0)

enum { CARRY = 1, ZERO = 0x40, LOGICAL = 0x8c5, ALL = 0x8d5 };

#define WITH_REGISTER(name, flags)                                                                                     \
    RUN(name " %%ch, (%%rsi)", flags);                                                                                 \
    RUN(name " %%cx, 2(%%rsi)", flags);                                                                                \
    RUN(name " %%ecx, (%%rsi)", flags);                                                                                \
    RUN(name " %%rcx, -8(%%rsi)", flags)
#define IN_EACH_SIZE(name, operand, flags)                                                                             \
    RUN(name "b " operand "(%%rsi)", flags);                                                                           \
    RUN(name "w " operand "(%%rsi)", flags);                                                                           \
    RUN(name "l " operand "(%%rsi)", flags);                                                                           \
    RUN(name "q " operand "(%%rsi)", flags)
#define BINARY(name, flags)                                                                                            \
    WITH_REGISTER(name, flags);                                                                                        \
    IN_EACH_SIZE(name, "$-3, ", flags)

static void try_all(uint64_t left, uint64_t right, uint64_t other) {
    BINARY("lock add", ALL);
    BINARY("lock adc", ALL);
    BINARY("lock sub", ALL);
    BINARY("lock sbb", ALL);
    BINARY("lock and", LOGICAL);
    BINARY("lock or", LOGICAL);
    BINARY("lock xor", LOGICAL);
    IN_EACH_SIZE("lock inc", "", ALL);
    IN_EACH_SIZE("lock dec", "", ALL);
    IN_EACH_SIZE("lock neg", "", ALL);
    IN_EACH_SIZE("lock not", "", CARRY);
    WITH_REGISTER("xchg", CARRY);
    WITH_REGISTER("lock xadd", ALL);
    WITH_REGISTER("lock cmpxchg", ALL);
    RUN("lock cmpxchg8b (%%rsi)", ZERO | CARRY);
    RUN("lock cmpxchg16b (%%rsi)", ZERO | CARRY);
    RUN("lock btsl $37, (%%rsi)", CARRY);
    RUN("movsbq %%cl, %%rcx; lock btr %%ecx, (%%rsi)", CARRY);
    RUN("movsbq %%cl, %%rcx; lock btc %%rcx, (%%rsi)", CARRY);
    RUN("mfence; pause", CARRY);
}

static void try_values(void) {
    const uint64_t edges[] = {0, 1, -1ULL, 0x8000800080008080, 0x7fffffff7fff7f7f, 0x123456789abcdef0};
    for (long i = 0; i < LENGTH(edges); i++)
        for (long j = 0; j < LENGTH(edges); j++) try_all(edges[i], edges[j], edges[(i + j % 2) % LENGTH(edges)]);
}

int main(void) {
    in_worker(try_values);
    printf("%lx\n", signature);
    return 0;
}
