// More than a pipe or a socket holds goes from one thread to another, which waits for it in each of the usual ways.
#include <poll.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <sys/socket.h>

#include "check.h"

enum { BYTES = 600000 };
static int ends[2], watcher;

static void send_all(void) {
    static char data[BYTES];
    OK(poll(NULL, 0, 1));
    EQUAL(write(ends[1], data, BYTES), BYTES);
}

static void await_data(long way) {
    fd_set set;
    FD_ZERO(&set);
    FD_SET(ends[0], &set);
    struct epoll_event event;
    if (way == 1) EQUAL(poll(&(struct pollfd){ends[0], POLLIN, 0}, 1, NEVER_MS), 1);
    if (way == 2) EQUAL(select(ends[0] + 1, &set, NULL, NULL, &(struct timeval){600, 0}), 1);
    if (way == 3) EQUAL(epoll_wait(watcher, &event, 1, -1), 1);
}

int main(void) {
    for (long way = 0; way < 8; way++) {
        OK(way < 4 ? pipe(ends) : socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
        watcher = epoll_create1(0);
        OK(epoll_ctl(watcher, EPOLL_CTL_ADD, ends[0], &(struct epoll_event){.events = EPOLLIN}));
        pthread_t sender = start(send_all);
        long reads = 0;
        for (long done = 0; done < BYTES; reads++) {
            char part[50000];
            await_data(way % 4);
            done += read(ends[0], part, sizeof part);
        }
        join(sender);
        printf("%ld reads\n", reads);
    }
    return passed();
}
