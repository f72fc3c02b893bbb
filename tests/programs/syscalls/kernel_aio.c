// The kernel's asynchronous I/O either works across threads, or is reported as missing.
#include "cold.h"
#include <linux/aio_abi.h>

static aio_context_t context;
static char *buffer;

static void submit(void) {
    struct iocb *request = COLD_VALUE(struct iocb, .aio_lio_opcode = IOCB_CMD_PREAD, .aio_nbytes = 100,
                                      .aio_fildes = filled_file("input", 'a', 100), .aio_buf = (uintptr_t)buffer);
    EQUAL(syscall(SYS_io_submit, context, 1L, &request), 1);
}

int main(void) {
    struct io_event event;
    if (syscall(SYS_io_setup, 1, &context)) {
        EQUAL(errno, ENOSYS);
        return passed();
    }
    buffer = cold(100);
    in_worker(submit);
    EQUAL(syscall(SYS_io_getevents, context, 1L, 1L, &event, NULL), 1);
    CHECK(event.res == 100 && all_bytes(buffer, 'a', 100));
    return passed();
}
