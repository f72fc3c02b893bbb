// The first thread fills each buffer, the main thread lends it to a call that leaves its end alone, and the second
// thread reads that end.
#include "check.h"
#include <sys/socket.h>

struct timespec unslept PAGE_ALIGNED;
int status PAGE_ALIGNED;
char address[128] PAGE_ALIGNED, option[128] PAGE_ALIGNED, control[128] PAGE_ALIGNED;

static void fill(void) {
    unslept.tv_nsec = status = 1;
    address[100] = option[100] = control[100] = 1;
}

static void check(void) { EQUAL(unslept.tv_nsec + status + address[100] + option[100] + control[100], 5); }

int main(void) {
    int ends[2];
    char byte;
    OK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    pid_t child = fork();
    if (child == 0) {
        receive_byte(ends[0]);
        _exit(0);
    }
    in_worker(fill);
    OK(nanosleep(&(struct timespec){0, 1}, &unslept));
    OK(waitpid(child, &status, WNOHANG));
    OK(getsockname(ends[0], (struct sockaddr *)address, &(socklen_t){sizeof address}));
    OK(getsockopt(ends[0], SOL_SOCKET, SO_TYPE, option, &(socklen_t){sizeof option}));
    send_byte(ends[0]);
    struct iovec data = {&byte, 1};
    struct msghdr message = {
        .msg_iov = &data, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
    EQUAL(recvmsg(ends[1], &message, 0), 1);
    in_worker(check);
    send_byte(ends[1]);
    return await_child(child);
}
