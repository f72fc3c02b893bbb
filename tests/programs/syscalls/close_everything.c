// The program may close every descriptor above the standard three, in each way, and gets the lowest ones afterwards.
#include "check.h"

static long counter;

static void carry_on(void) {
    int file = filled_file("file", 1, PAGE);
    EQUAL(file, 3);
    const char *mapped = mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE, file, 0);
    counter += mapped[0] + private_pages(1)[0];
}

static void work(void) {
    closefrom(3);
    in_worker(carry_on);
    OK(close_range(3, ~0U, 0));
    in_worker(carry_on);
    for (long file = 3; file < sysconf(_SC_OPEN_MAX) && file < 70000; file++) close(file);
    in_worker(carry_on);
}

int main(void) {
    in_worker(work);
    EQUAL(counter, 3);
    return passed();
}
