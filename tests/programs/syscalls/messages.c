// Messages, with their vectors and control data, are sent from and received into protected memory, singly and batched.
#include "cold.h"
#include <sys/socket.h>

static struct msghdr message(void *bytes, void *control, size_t control_size) {
    return (struct msghdr){.msg_iov = COLD_VALUE(struct iovec, bytes, 16), .msg_iovlen = 1,
                           .msg_control = control, .msg_controllen = control_size};
}

static void work(void) {
    int *ends = cold(8), passed_file = filled_file("passed", 0, 55);
    union {
        struct cmsghdr header;
        char bytes[CMSG_SPACE(sizeof(int))];
    } control = {.header = {.cmsg_len = CMSG_LEN(sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS}};
    memcpy(CMSG_DATA(&control.header), &passed_file, sizeof(int));
    OK(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends));

    struct msghdr sent = message(cold_text("fifteen letters"), cold_copy(&control, sizeof control), sizeof control);
    EQUAL(sendmsg(ends[0], cold_copy(&sent, sizeof sent), 0), 16);
    struct msghdr empty = message(cold(16), cold(64), 64), *received = cold_copy(&empty, sizeof empty);
    EQUAL(recvmsg(ends[1], received, 0), 16);
    OK(strcmp(received->msg_iov->iov_base, "fifteen letters"));
    EQUAL(received->msg_controllen, sizeof control);
    memcpy(&passed_file, CMSG_DATA(CMSG_FIRSTHDR(received)), sizeof(int));
    EQUAL(lseek(passed_file, 0, SEEK_END), 55);

    struct mmsghdr out[2], in[2];
    for (int i = 0; i < 2; i++) {
        out[i] = (struct mmsghdr){message(cold_text("one in a batch."), NULL, 0), 0};
        in[i] = (struct mmsghdr){message(cold(16), NULL, 0), 0};
    }
    EQUAL(sendmmsg(ends[0], cold_copy(out, sizeof out), 2, 0), 2);
    struct mmsghdr *batch = cold_copy(in, sizeof in);
    EQUAL(recvmmsg(ends[1], batch, 2, 0, COLD_VALUE(struct timespec, 1000, 0)), 2);
    CHECK(batch[1].msg_len == 16 && strcmp(batch[1].msg_hdr.msg_iov->iov_base, "one in a batch.") == 0);
}

int main(void) {
    in_worker(work);
    return passed();
}
