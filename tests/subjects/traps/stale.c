// A length is read, another thread shortens the text, and the stale length is then found out.

#include "check.h"

static volatile int length;

__attribute__((noipa)) static void erase(void) { length = 2; }

__attribute__((noipa)) static void peek(void) { (void)length; }

__attribute__((noipa)) static void append(void) {
    int known = length;
    in_worker(erase);
    for (int i = 0; i < 2; i++) (void)length;
    in_worker(peek);
    if (known != length) abort();
}

int main(void) {
    length = 10;
    append();
}
