// Addresses and options, whose lengths go both ways, work on protected memory.
#include "cold.h"
#include <netinet/in.h>
#include <sys/socket.h>

#define ADDRESS_LENGTH COLD_VALUE(socklen_t, sizeof(struct sockaddr_in))

static void work(void) {
    int listener = socket(AF_INET, SOCK_STREAM, 0), client = socket(AF_INET, SOCK_STREAM, 0), *option = COLD(int);
    struct sockaddr_in any_port = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    struct sockaddr_in *bound = COLD(struct sockaddr_in), *peer = COLD(struct sockaddr_in);
    OK(setsockopt(listener, SOL_SOCKET, SO_KEEPALIVE, COLD_VALUE(int, 1), sizeof(int)));
    OK(getsockopt(listener, SOL_SOCKET, SO_KEEPALIVE, option, COLD_VALUE(socklen_t, sizeof(int))));
    EQUAL(*option, 1);
    OK(bind(listener, (struct sockaddr *)cold_copy(&any_port, sizeof any_port), sizeof any_port));
    OK(listen(listener, 1));
    OK(getsockname(listener, bound, ADDRESS_LENGTH));
    OK(connect(client, (struct sockaddr *)cold_copy(bound, sizeof *bound), sizeof *bound));
    int server = accept4(listener, peer, ADDRESS_LENGTH, 0);
    EQUAL(peer->sin_addr.s_addr, htonl(INADDR_LOOPBACK));
    peer = COLD(struct sockaddr_in);
    OK(getpeername(client, peer, ADDRESS_LENGTH));
    EQUAL(peer->sin_port, bound->sin_port);
    char *text = cold(16);
    EQUAL(send(client, cold_text("over the wire"), 14, 0), 14);
    EQUAL(recvfrom(server, text, 14, MSG_WAITALL, COLD(struct sockaddr_in), ADDRESS_LENGTH), 14);
    OK(strcmp(text, "over the wire"));
}

int main(void) {
    in_worker(work);
    return passed();
}
