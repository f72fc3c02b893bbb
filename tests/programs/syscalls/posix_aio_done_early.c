// A request that glibc's thread finished before anyone waited for it is seen to be finished, with its data.
//
// memory: shared (glibc updates the program's request under its own lock)
#include "check.h"

#include <aio.h>

static char buffer[5000];

int main(void) {
    struct aiocb request = {.aio_fildes = filled_file("input", 'p', 5000), .aio_buf = buffer, .aio_nbytes = 5000};
    OK(aio_read(&request));
    sleep_ms(5);
    OK(aio_suspend((const struct aiocb *[]){&request}, 1, NULL));
    OK(aio_error(&request));
    EQUAL(aio_return(&request), 5000);
    CHECK(all_bytes(buffer, 'p', 5000));
    return passed();
}
