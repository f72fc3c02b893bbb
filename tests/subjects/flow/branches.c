// Loops, a jump table, recursion deeper than a processor's stack of returns, function pointers, a repeated string
// instruction and longjmp.
#include <setjmp.h>

#include "marks.h"

static volatile unsigned sink;
static jmp_buf way_out;

static OPAQUE unsigned pick(unsigned choice, unsigned value) {
    switch (choice % 8) {
    case 0: return value + 3;
    case 1: return value * 7;
    case 2: return value ^ 0x55;
    case 3: return value >> 1;
    case 4: return ~value;
    case 5: return value - choice;
    default: return value;
    }
}

static OPAQUE unsigned fibonacci(unsigned index) { return index < 2 ? index : fibonacci(index - 1) + fibonacci(index - 2); }

static OPAQUE unsigned descend(unsigned depth) { return depth == 0 ? 0 : descend(depth - 1) + sink; }

static OPAQUE unsigned escape(unsigned depth) {
    if (depth == 0 && way_out[0].__mask_was_saved == 0) {
        longjmp(way_out, 1);
    }
    return depth == 0 ? 0 : escape(depth - 1) + sink;
}

static void work(void) {
    static unsigned (*volatile const functions[])(unsigned) = {fibonacci, descend};
    for (unsigned round = 0; round < 100; round++) {
        sink = pick(round, sink); // in the loop
    }
    for (unsigned round = 0; round < 10; round++) {
        sink = functions[round % 2](round);
    }
    sink = descend(150);
    static char bytes[40];
    char *to = bytes;
    size_t count = sizeof bytes;
    __asm__ volatile("rep stosb" : "+D"(to), "+c"(count) : "a"(1) : "memory");
    if (setjmp(way_out) == 0) {
        escape(5);
    }
    sink = fibonacci(3); // after the jump
}

int main(void) { return mark(work); }
