// A bad pointer, nested or not, gives EFAULT or a short count, and never a crash.
#include "check.h"
#include <sys/socket.h>
#include <sys/uio.h>

static void work(void) {
    char *pages = private_pages(2), *bad = pages + PAGE;
    int file = filled_file("data", 'd', 2 * PAGE), ends[2];
    OK(mprotect(bad, PAGE, PROT_NONE));
    OK(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends));
    FAILS(read(file, bad, 10), EFAULT);
    FAILS(syscall(SYS_read, file, 8L, 10L), EFAULT);
    FAILS(syscall(SYS_read, file, "a constant", 10L), EFAULT);
    FAILS(readv(file, (struct iovec *)bad, 1), EFAULT);
    FAILS(readv(file, &(struct iovec){bad, 10}, 1), EFAULT);
    FAILS(sendmsg(ends[0], (struct msghdr *)bad, 0), EFAULT);
    FAILS(open(bad, O_RDONLY), EFAULT);
    FAILS(syscall(SYS_rt_sigaction, SIGUSR1, bad, NULL, 8L), EFAULT);
    FAILS(syscall(SYS_rt_sigprocmask, SIG_BLOCK, bad, NULL, 8L), EFAULT);
    FAILS(syscall(SYS_execve, "/bin/true", bad, NULL), EFAULT);
    EQUAL(pread(file, pages, 2 * PAGE, 0), PAGE);
    // A length far beyond the buffer is harmless while the file ends first.
    EQUAL(syscall(SYS_pread64, file, pages, 1L << 30, 2 * PAGE - 10), 10);
}

int main(void) {
    in_worker(work);
    return passed();
}
