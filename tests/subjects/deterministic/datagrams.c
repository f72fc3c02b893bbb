// Output that is held until a thread's turn still goes out one message for each write or flush.
#include <sys/socket.h>

#include "check.h"

#define WORKERS 3

static const char *const messages[] = {"first write", "second write", "printed 1, then flushed", "last"};

static void send_messages(long index) {
    (void)index;
    for (int i = 0; i < 2; i++) EQUAL(write(1, messages[i], strlen(messages[i])), strlen(messages[i]));
    printf("printed %d", 1);
    fputs(", then flushed", stdout);
    fflush(stdout);
    fputs(messages[3], stdout);
    fflush(stdout);
}

int main(void) {
    int sockets[2], terminal = dup(1);
    OK(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, sockets));
    EQUAL(dup2(sockets[0], 1), 1);
    in_workers(WORKERS, send_messages);
    EQUAL(dup2(terminal, 1), 1);
    long counts[LENGTH(messages)] = {0};
    for (long i = 0; i < WORKERS * LENGTH(messages); i++) {
        char received[256] = "";
        CHECK(recv(sockets[1], received, sizeof received - 1, MSG_DONTWAIT) > 0);
        for (long kind = 0; kind < LENGTH(messages); kind++) counts[kind] += !strcmp(received, messages[kind]);
    }
    for (long kind = 0; kind < LENGTH(messages); kind++) EQUAL(counts[kind], WORKERS);
    return passed();
}
