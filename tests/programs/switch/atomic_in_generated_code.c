// An atomic in code that the program generated ends isolation.
//
// memory: shared (atomics)
#include "check.h"

static void (*increment)(long *);
static long counter;

static void count(long) {
    for (int i = 0; i < 20000; i++) increment(&counter);
}

int main(void) {
    static const unsigned char lock_inc_and_return[] = {0xf0, 0x48, 0xff, 0x07, 0xc3};
    char *code = memcpy(private_pages(1), lock_inc_and_return, sizeof lock_inc_and_return);
    OK(mprotect(code, PAGE, PROT_READ | PROT_EXEC));
    increment = (void (*)(long *))code;
    in_workers(3, count);
    EQUAL(counter, 60000);
    return passed();
}
