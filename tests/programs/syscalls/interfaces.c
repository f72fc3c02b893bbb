// Questions about the loopback interface reach protected memory.
#include "cold.h"
#include <net/if.h>
#include <sys/ioctl.h>

static void work(void) {
    int handle = socket(AF_INET, SOCK_DGRAM, 0);
    struct ifreq *named = COLD_VALUE(struct ifreq, .ifr_name = "lo");
    OK(ioctl(handle, SIOCGIFINDEX, named));
    struct ifreq *numbered = COLD_VALUE(struct ifreq, .ifr_ifindex = named->ifr_ifindex);
    OK(ioctl(handle, SIOCGIFNAME, numbered));
    OK(ioctl(handle, SIOCGIFFLAGS, numbered));
    CHECK(numbered->ifr_flags & IFF_LOOPBACK);
    say(numbered->ifr_name);
}

int main(void) {
    in_worker(work);
    return passed();
}
