// glibc's tuning and statistics calls work on a live heap and do not disturb it.
#include "check.h"
#include <malloc.h>

static void work(long index) {
    char *block = memset(malloc(5000), index + 1, 5000), *report;
    size_t length;
    EQUAL(mallopt(M_MMAP_THRESHOLD, 65536), 1);
    malloc_trim(0);
    CHECK(mallinfo2().uordblks >= 5000);
    FILE *stream = open_memstream(&report, &length);
    OK(malloc_info(0, stream));
    OK(fclose(stream));
    CHECK(strstr(report, "<malloc"));
    CHECK(all_bytes(block, index + 1, 5000));
    free(report);
    free(block);
}

int main(void) {
    in_workers(2, work);
    return passed();
}
