// The lists of descriptors hold only the program's own, however they are named and however little is read at once.
#include "check.h"
#include <dirent.h>

static void list(const char *path, long room) {
    _Alignas(8) char entries[PAGE];
    int directory = open(path, O_RDONLY);
    long count = 0;
    for (long length; (length = getdents64(directory, entries, room)) > 0;)
        for (long offset = 0; offset < length; count++) {
            const struct dirent64 *entry = (const struct dirent64 *)(entries + offset);
            offset += entry->d_reclen;
            if (entry->d_name[0] != '.') CHECK(fcntl(atoi(entry->d_name), F_GETFD) >= 0);
        }
    printf("%s has %ld entries\n", path, count);
    OK(close(directory));
}

static void work(void) {
    list("/proc/self/fd", PAGE);
    list("/proc/thread-self/fd", 32);
    list("/dev/fd", PAGE);
}

int main(void) {
    closefrom(3);
    map_pages(1, PROT_READ, MAP_SHARED);
    EQUAL(dup2(0, 1020), 1020);
    in_worker(work);
    return passed();
}
