// Data is handed on through a socket, an eventfd that is only polled, and the end of a pipe.
// ThreadSanitizer does not take polling or closing as order.
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

#include "corpus.h"

static int sockets[2], ends[2], event;
static long data;

static void first(void) {
    char byte;
    data++;
    send_byte(sockets[0]);
    use(poll(&(struct pollfd){.fd = event, .events = POLLIN}, 1, -1));
    data++;
    close(ends[1]);
    use(read(sockets[0], &byte, 1));
    if (RACY) data++; // race on data
}

static void second(void) {
    char byte;
    receive_byte(sockets[1]);
    data++;
    eventfd_write(event, 1);
    use(read(ends[0], &byte, 1));
    send_byte(sockets[1]);
    data++; // race on data
}

int main(void) {
    OK(socketpair(AF_UNIX, SOCK_STREAM, 0, sockets) | pipe(ends));
    event = eventfd(0, 0);
    return both(first, second);
}
