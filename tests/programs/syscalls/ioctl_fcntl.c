// ioctl and fcntl requests, with and without a size in their number, and with a nested pointer, reach protected memory.
#include "cold.h"
#include <net/if.h>
#include <sys/ioctl.h>

static void work(void) {
    int *ends = cold(8), *waiting = COLD(int), terminal = posix_openpt(O_RDWR | O_NOCTTY);
    struct winsize *size = COLD(struct winsize);
    OK(pipe(ends));
    send_byte(ends[1]);
    OK(ioctl(ends[0], FIONREAD, waiting));
    EQUAL(*waiting, 1);
    OK(ioctl(ends[0], FIONBIO, COLD_VALUE(int, 1)));
    CHECK(fcntl(ends[0], F_GETFL) & O_NONBLOCK);
    OK(ioctl(terminal, TIOCSWINSZ, COLD_VALUE(struct winsize, .ws_row = 11)));
    OK(ioctl(terminal, TIOCGWINSZ, size));
    EQUAL(size->ws_row, 11);
    OK(ioctl(terminal, TIOCGPTN, COLD(unsigned)));
    OK(ioctl(terminal, TCGETS, cold(64)));

    struct ifconf *interfaces = COLD_VALUE(struct ifconf, .ifc_len = PAGE, .ifc_buf = cold(PAGE));
    OK(ioctl(socket(AF_INET, SOCK_DGRAM, 0), SIOCGIFCONF, interfaces));
    OK(strcmp(interfaces->ifc_req->ifr_name, "lo"));

    struct flock *query = COLD_VALUE(struct flock, .l_type = F_WRLCK);
    OK(fcntl(filled_file("file", 0, 1), F_GETLK, query));
    EQUAL(query->l_type, F_UNLCK);
}

int main(void) {
    in_worker(work);
    return passed();
}
