// Calls on the program's own pipes and sockets end without another thread's help, although `poll` has not said so.
#include "check.h"
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/timerfd.h>
#include <sys/uio.h>

static int watcher;

static void await_event(void) {
    struct epoll_event event;
    EQUAL(epoll_wait(watcher, &event, 1, -1), 1);
}

// A socket stops counting as writable when a quarter of its buffer is in use. A `piece` of 0 is all at once.
static void fill_half_a_socket(int kind, int piece, bool gathers) {
    int ends[2], room;
    socklen_t size = sizeof room;
    OK(socketpair(AF_UNIX, kind, 0, ends));
    OK(getsockopt(ends[0], SOL_SOCKET, SO_SNDBUF, &room, &size));
    piece = piece ? piece : room / 2;
    char *zeros = private_pages(piece / PAGE + 1);
    struct iovec vector = {zeros, piece};
    for (int sent = 0; sent + piece <= room / 2; sent += piece)
        EQUAL(gathers ? writev(ends[0], &vector, 1) : write(ends[0], zeros, piece), piece);
}

static void use_wrong_ends(void) {
    int ends[2];
    char byte = 0;
    OK(pipe(ends));
    FAILS(read(ends[1], &byte, 1), EBADF);
    FAILS(write(ends[0], &byte, 1), EBADF);
}

static void add_timer(void) {
    int timer = timerfd_create(CLOCK_MONOTONIC, 0);
    struct epoll_event event = {.events = EPOLLIN};
    struct itimerspec soon = {.it_value.tv_nsec = 20000000};
    OK(epoll_ctl(watcher, EPOLL_CTL_ADD, timer, &event));
    OK(timerfd_settime(timer, 0, &soon, NULL));
}

int main(void) {
    watcher = epoll_create1(0);
    pthread_t waiter = start(await_event);
    fill_half_a_socket(SOCK_STREAM, 0, false);
    fill_half_a_socket(SOCK_STREAM, 10000, true);
    fill_half_a_socket(SOCK_DGRAM, 3000, false);
    use_wrong_ends();
    // By now the other thread is waiting for an empty set.
    sleep_ms(10);
    add_timer();
    join(waiter);
    return passed();
}
