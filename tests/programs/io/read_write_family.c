// Each form of read and write moves the right bytes at the right offset, between buffers of different threads.
#include "check.h"
#include <sys/uio.h>

enum { PART = 5000 };
static char source[5][PART], target[5][PART];
static int file;

static void write_parts(void) {
    struct iovec parts[] = {{source[1], 100}, {source[1] + 100, PART - 100}, {source[3], PART}, {source[4], PART}};
    EQUAL(write(file, source[0], PART), PART);
    EQUAL(writev(file, parts, 2), PART);
    EQUAL(pwrite(file, source[2], PART, 2 * PART), PART);
    EQUAL(pwritev(file, parts + 2, 1, 3 * PART), PART);
    EQUAL(pwritev2(file, parts + 3, 1, 4 * PART, 0), PART);
    EQUAL(lseek(file, 0, SEEK_CUR), 2 * PART);
}

static void read_parts(void) {
    struct iovec parts[] = {{target[1], 100}, {target[1] + 100, PART - 100}, {target[3], PART}, {target[4], PART}};
    OK(lseek(file, 0, SEEK_SET));
    EQUAL(read(file, target[0], PART), PART);
    EQUAL(readv(file, parts, 2), PART);
    EQUAL(pread(file, target[2], PART, 2 * PART), PART);
    EQUAL(preadv(file, parts + 2, 1, 3 * PART), PART);
    EQUAL(preadv2(file, parts + 3, 1, 4 * PART, 0), PART);
}

int main(void) {
    file = filled_file("data", 0, 0);
    for (long i = 0; i < 5; i++) memset(source[i], 'a' + i, PART);
    in_worker(write_parts);
    in_worker(read_parts);
    OK(memcmp(source, target, sizeof source));
    return passed();
}
