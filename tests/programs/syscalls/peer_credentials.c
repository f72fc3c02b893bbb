// The peers of a worker's sockets see the program's process id.
#include "check.h"
#include <linux/netlink.h>
#include <sys/socket.h>
#include <sys/un.h>

static pid_t peer_of(int end) {
    struct ucred peer;
    OK(getsockopt(end, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer}));
    return peer.pid;
}

static void pass_credentials(int from, int to) {
    struct {
        struct cmsghdr header;
        struct ucred sender;
    } control = {{CMSG_LEN(sizeof(struct ucred)), SOL_SOCKET, SCM_CREDENTIALS}, {getpid(), getuid(), getgid()}};
    char byte = 'x';
    struct iovec data = {&byte, 1};
    struct msghdr message = {
        .msg_iov = &data, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};
    OK(setsockopt(to, SOL_SOCKET, SO_PASSCRED, &(int){1}, sizeof(int)));
    EQUAL(sendmsg(from, &message, 0), 1);
    memset(&control, 0, sizeof control);
    EQUAL(recvmsg(to, &message, 0), 1);
    EQUAL(control.sender.pid, getpid());
}

static void work(void) {
    struct sockaddr_un address = {AF_UNIX, "socket"};
    int server = socket(AF_UNIX, SOCK_STREAM, 0), client = socket(AF_UNIX, SOCK_STREAM, 0);
    OK(bind(server, (struct sockaddr *)&address, sizeof address));
    OK(listen(server, 1));
    OK(connect(client, (struct sockaddr *)&address, sizeof address));
    int served = accept(server, NULL, NULL);
    EQUAL(peer_of(client), getpid());
    EQUAL(peer_of(served), getpid());

    struct sockaddr_nl port = {.nl_family = AF_NETLINK};
    int netlink = socket(AF_NETLINK, SOCK_RAW, NETLINK_ROUTE);
    OK(bind(netlink, (struct sockaddr *)&port, sizeof port));
    OK(getsockname(netlink, (struct sockaddr *)&port, &(socklen_t){sizeof port}));
    EQUAL(port.nl_pid, getpid());

    // Root may claim to be any process.
    if (getuid() == 0) OK(setuid(65534));
    pass_credentials(client, served);
}

int main(void) {
    in_worker(work);
    return passed();
}
