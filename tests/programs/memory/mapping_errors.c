// The mapping calls refuse what the kernel refuses, with its error codes.
#include "check.h"

static void work(void) {
    int anonymous = MAP_PRIVATE | MAP_ANONYMOUS;
    char *pages = private_pages(3);
    OK(close(filled_file("file", 0, PAGE)));
    int read_only = open("file", O_RDONLY);
    FAILS(mmap(NULL, 0, PROT_READ, anonymous, -1, 0), EINVAL);
    FAILS(mmap(NULL, 1L << 60, PROT_READ, anonymous, -1, 0), ENOMEM);
    FAILS(mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE, -1, 0), EBADF);
    FAILS(mmap(NULL, PAGE, PROT_WRITE, MAP_SHARED, read_only, 0), EACCES);
    FAILS(mmap(pages, PAGE, PROT_READ, anonymous | MAP_FIXED_NOREPLACE, -1, 0), EEXIST);
    FAILS(mmap(pages + 1, PAGE, PROT_READ, anonymous | MAP_FIXED, -1, 0), EINVAL);
    FAILS(munmap(pages + 1, PAGE), EINVAL);
    FAILS(mprotect(pages + 1, PAGE, PROT_READ), EINVAL);
    FAILS(mremap(pages, PAGE, 2 * PAGE, 0), ENOMEM);
    OK(munmap(pages + PAGE, PAGE));
    FAILS(mprotect(pages + PAGE, PAGE, PROT_READ), ENOMEM);
    FAILS(madvise(pages + PAGE, PAGE, MADV_DONTNEED), ENOMEM);
    FAILS(mremap(pages + PAGE, PAGE, 2 * PAGE, MREMAP_MAYMOVE), EFAULT);
}

int main(void) {
    in_worker(work);
    return passed();
}
