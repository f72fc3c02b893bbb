// A vector and its parts may each lie in a different kind of protected memory.
#include "cold.h"
#include <sys/uio.h>

static char global[2 * PAGE];

static void *work(void *on_other_stack) {
    struct iovec parts[] = {{global, sizeof global}, {malloc(5000), 5000}, {NULL, 0}, {on_other_stack, 100},
                            {cold(9000), 9000}};
    long total = sizeof global + 14100;
    int file = filled_file("data", 'd', total);
    EQUAL(readv(file, cold_copy(parts, sizeof parts), LENGTH(parts)), total);
    EQUAL(writev(file, cold_copy(parts, sizeof parts), LENGTH(parts)), total);
    char *copy = cold(sizeof global);
    struct iovec *local = COLD_VALUE(struct iovec, copy, sizeof global);
    EQUAL(process_vm_readv(getpid(), local, 1, cold_copy(parts, sizeof parts), 1, 0), sizeof global);
    CHECK(all_bytes(copy, 'd', sizeof global));
    for (long i = 0; i < LENGTH(parts); i++) CHECK(all_bytes(parts[i].iov_base, 'd', parts[i].iov_len));
    return NULL;
}

int main(void) {
    char on_stack[100] = "";
    join(spawn(work, on_stack));
    CHECK(all_bytes(on_stack, 'd', sizeof on_stack) && all_bytes(global, 'd', sizeof global));
    return passed();
}
