// A pipe, a socket or an eventfd hands memory over, whether the taker blocks in read, poll or epoll_wait.
#include "check.h"
#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

static int channels[2][2];
static long ball;

static void play(long side) {
    int in = channels[side][0], epoll = epoll_create1(0);
    struct epoll_event event = {.events = EPOLLIN};
    OK(epoll_ctl(epoll, EPOLL_CTL_ADD, in, &event));
    for (long i = 0; i < 60; i++) {
        uint64_t token = 1;
        if (side == 1 || i > 0) {
            if (i % 3 == 0) EQUAL(read(in, &token, 8), 8);
            if (i % 3 == 1) EQUAL(poll(&(struct pollfd){in, POLLIN, 0}, 1, -1), 1);
            if (i % 3 == 2) EQUAL(epoll_wait(epoll, &event, 1, -1), 1);
        }
        EQUAL(ball++, 2 * i + side);
        if (i % 3) EQUAL(read(in, &token, 8), 8);
        EQUAL(write(channels[!side][1], &token, 8), 8);
    }
}

int main(void) {
    for (int kind = 0; kind < 3; kind++) {
        for (int side = 0; side < 2; side++) {
            if (kind == 0) OK(pipe(channels[side]));
            if (kind == 1) OK(socketpair(AF_UNIX, SOCK_STREAM, 0, channels[side]));
            if (kind == 2) channels[side][0] = channels[side][1] = eventfd(0, 0);
        }
        ball = 0;
        in_workers(2, play);
    }
    return passed();
}
