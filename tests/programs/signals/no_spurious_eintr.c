// Calls that any handler would interrupt are not interrupted while another thread changes the address space.
#include "check.h"
#include <poll.h>
#include <sys/epoll.h>

static void work(long role) {
    struct epoll_event event;
    sigset_t set = only_signal(SIGUSR1);
    if (role == 0) OK(nanosleep(&(struct timespec){0, 40000000}, NULL));
    if (role == 1) OK(poll(NULL, 0, 40));
    if (role == 2) OK(epoll_wait(epoll_create1(0), &event, 1, 40));
    if (role == 3) OK(select(0, NULL, NULL, NULL, &(struct timeval){0, 40000}));
    if (role == 4) FAILS(sigtimedwait(&set, NULL, &(struct timespec){0, 40000000}), EAGAIN);
    for (int i = 0; role == 5 && i < 30; i++) {
        char *page = memset(private_pages(1), 1, PAGE);
        OK(mprotect(page, PAGE, PROT_READ));
        OK(munmap(page, PAGE));
        sleep_ms(1);
    }
}

int main(void) {
    in_workers(6, work);
    return passed();
}
