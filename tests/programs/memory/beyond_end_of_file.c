// Reading a mapping past the end of its file raises SIGBUS, until the file grows.
#include "fault.h"

static void work(void) {
    int file = filled_file("file", 'f', PAGE);
    const char *pages = mmap(NULL, 2 * PAGE, PROT_READ, MAP_SHARED, file, 0);
    CHECK(pages[0] == 'f' && read_faults(pages + PAGE));
    EQUAL(last_fault.si_signo, SIGBUS);
    EQUAL(pwrite(file, "g", 1, PAGE), 1);
    EQUAL(pages[PAGE], 'g');
}

int main(void) {
    catch_faults();
    in_worker(work);
    return passed();
}
