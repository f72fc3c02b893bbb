// The program's SIGSEGV handler gets its own faults, with address and cause, and none of the recorder's.
#include "fault.h"

static char untouched[8 * PAGE];

static void work(long index) {
    char *read_only = map_pages(1, PROT_READ, MAP_PRIVATE);
    for (long i = index; i < LENGTH(untouched); i += PAGE) CHECK(!write_faults(&untouched[i], 1));
    CHECK(read_faults((char *)8));
    CHECK(last_fault.si_addr == (char *)8 && last_fault.si_code == SEGV_MAPERR);
    CHECK(!read_faults(read_only) && write_faults(read_only + 5, 1));
    CHECK(last_fault.si_addr == read_only + 5 && last_fault.si_code == SEGV_ACCERR);
    // cppcheck-suppress stringLiteralWrite
    CHECK(write_faults((char *)"a constant", 1));
}

int main(void) {
    catch_faults();
    in_workers(2, work);
    work(2);
    return passed();
}
