// What a thread prints while it has locked standard output stays together, even if the others do not lock it.
#include "check.h"

static void print(long index) {
    for (int line = 0; line < 3; line++) {
        if (index == 0) {
            flockfile(stdout);
            fputs("one ", stdout);
            sleep_ms(2);
            fputs("line\n", stdout);
            funlockfile(stdout);
        } else {
            puts("one line");
            sleep_ms(1);
        }
    }
}

int main(void) {
    in_workers(3, print);
    return passed();
}
