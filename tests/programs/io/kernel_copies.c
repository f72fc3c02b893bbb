// Calls that move data between descriptors read and update the offsets that the program gives them.
#include "check.h"
#include <sys/sendfile.h>
#include <sys/uio.h>

static off_t from PAGE_ALIGNED, to PAGE_ALIGNED;
static char bytes[400] PAGE_ALIGNED;
static int target;

static void work(void) {
    int source = filled_file("source", 's', 1000), ends[2];
    struct iovec last = {memset(bytes, 's', 100), 100};
    OK(pipe(ends));
    EQUAL(sendfile(target, source, &from, 100), 100);
    to = 100;
    EQUAL(copy_file_range(source, &from, target, &to, 100, 0), 100);
    EQUAL(splice(source, &from, ends[1], NULL, 100, 0), 100);
    EQUAL(vmsplice(ends[1], &last, 1, 0), 100);
    EQUAL(splice(ends[0], NULL, target, &to, 200, 0), 200);
}

int main(void) {
    target = filled_file("target", 0, 0);
    in_worker(work);
    EQUAL(from, 300);
    EQUAL(to, 400);
    EQUAL(pread(target, bytes, 400, 0), 400);
    CHECK(all_bytes(bytes, 's', 400));
    return passed();
}
