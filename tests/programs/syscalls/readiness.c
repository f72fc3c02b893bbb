// poll, select and epoll read their requests from protected memory and report into it.
#include "cold.h"
#include <poll.h>
#include <sys/epoll.h>

static void work(void) {
    int ends[2], epoll = epoll_create1(0);
    fd_set wanted;
    OK(pipe(ends));
    send_byte(ends[1]);
    struct pollfd *request = COLD_VALUE(struct pollfd, ends[0], POLLIN, 0);
    EQUAL(ppoll(request, 1, COLD_VALUE(struct timespec, 1000, 0), COLD(sigset_t)), 1);
    EQUAL(request->revents, POLLIN);
    EQUAL(poll(COLD_VALUE(struct pollfd, ends[0], POLLIN, 0), 1, -1), 1);

    FD_ZERO(&wanted);
    FD_SET(ends[0], &wanted);
    fd_set *readable = cold_copy(&wanted, sizeof wanted), *writable = cold_copy(&wanted, sizeof wanted);
    EQUAL(pselect(ends[0] + 1, readable, writable, COLD(fd_set), NULL, COLD(sigset_t)), 1);
    CHECK(FD_ISSET(ends[0], readable) && !FD_ISSET(ends[0], writable));
    EQUAL(syscall(SYS_select, ends[0] + 1, cold_copy(&wanted, sizeof wanted), NULL, NULL, COLD(struct timeval)), 1);

    struct epoll_event *events = cold(8 * sizeof *events);
    OK(epoll_ctl(epoll, EPOLL_CTL_ADD, ends[0], COLD_VALUE(struct epoll_event, EPOLLIN, {.u64 = 42})));
    EQUAL(epoll_wait(epoll, events, 8, -1), 1);
    EQUAL(events[0].data.u64, 42);
    EQUAL(epoll_pwait2(epoll, cold(8 * sizeof *events), 8, COLD(struct timespec), COLD(sigset_t)), 1);
}

int main(void) {
    in_worker(work);
    return passed();
}
