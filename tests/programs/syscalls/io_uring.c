// io_uring either reads into the program's memory correctly, or is reported as missing.
#include "cold.h"
#include <linux/io_uring.h>

static char *buffer;
static bool available;

static void work(void) {
    struct io_uring_params *layout = COLD(struct io_uring_params);
    int ring = syscall(SYS_io_uring_setup, 1, layout), both = PROT_READ | PROT_WRITE;
    available = ring >= 0;
    if (!available) {
        CHECK(errno == ENOSYS || errno == EPERM);
        return;
    }
    char *queues = mmap(NULL, PAGE, both, MAP_SHARED, ring, IORING_OFF_SQ_RING);
    struct io_uring_sqe *request = mmap(NULL, sizeof *request, both, MAP_SHARED, ring, IORING_OFF_SQES);
    *request = (struct io_uring_sqe){
        .opcode = IORING_OP_READ, .fd = filled_file("input", 'u', 100), .addr = (uintptr_t)buffer, .len = 100};
    *(unsigned *)(queues + layout->sq_off.tail) = 1;
    EQUAL(syscall(SYS_io_uring_enter, ring, 1, 1, IORING_ENTER_GETEVENTS, NULL, 0L), 1);
    EQUAL(((struct io_uring_cqe *)(queues + layout->cq_off.cqes))->res, 100);
}

int main(void) {
    buffer = cold(100);
    in_worker(work);
    CHECK(all_bytes(buffer, available ? 'u' : 0, 100));
    return passed();
}
