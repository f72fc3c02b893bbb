// glibc's asynchronous I/O, which runs on threads that glibc starts itself, fills the program's buffer.
//
// memory: shared (glibc updates the program's request under its own lock)
#include "cold.h"
#include <aio.h>

static void work(void) {
    char *buffer = cold(5000);
    struct aiocb request = {.aio_fildes = filled_file("input", 'p', 5000), .aio_buf = buffer, .aio_nbytes = 5000};
    OK(aio_read(&request));
    OK(aio_suspend((const struct aiocb *[]){&request}, 1, NULL));
    OK(aio_error(&request));
    EQUAL(aio_return(&request), 5000);
    CHECK(all_bytes(buffer, 'p', 5000));
}

int main(void) {
    in_worker(work);
    return passed();
}
