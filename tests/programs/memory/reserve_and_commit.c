// A huge reservation, and a mapping at an address of the program's choice, can be put to use by a worker.
#include "check.h"

static char *reserved, *const chosen = (char *)0x123400000000;
static const long FAR = 60 * 1024 * MEGABYTE;

static void commit(void) {
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
    OK(mprotect(reserved + FAR, PAGE, PROT_READ | PROT_WRITE));
    CHECK(mmap(chosen, PAGE, PROT_READ | PROT_WRITE, flags, -1, 0) == chosen);
    reserved[FAR] = 1;
    chosen[0] = 2;
}

int main(void) {
    reserved = map_pages(FAR / PAGE + 1, PROT_NONE, MAP_PRIVATE | MAP_NORESERVE);
    in_worker(commit);
    CHECK(reserved[FAR] == 1 && chosen[0] == 2);
    return passed();
}
