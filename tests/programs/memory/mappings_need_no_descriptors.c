// Mappings do not use up the limit on descriptors, and hold nothing once they are gone.
#include "check.h"
#include <sys/file.h>
#include <sys/resource.h>

enum { LIMIT = 64, FILES = 3 * LIMIT };
static char *mapped;

static int map_new_file(int value) {
    unlink("mapped");
    int file = filled_file("mapped", value, PAGE);
    mapped = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    CHECK(mapped != MAP_FAILED);
    return file;
}

static void keep_many(void) {
    char *all[FILES];
    OK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){LIMIT, 2 * FILES}));
    for (int i = 0; i < FILES; i++) {
        OK(close(map_new_file(i)));
        all[i] = mapped;
    }
    for (int i = 0; i < FILES; i++) {
        CHECK(all_bytes(all[i], i, PAGE));
        OK(munmap(all[i], PAGE));
    }
}

// As SQLite does with the index of its log.
static void unmap_while_locked(void) {
    OK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){LIMIT, LIMIT}));
    for (int i = 0; i < FILES; i++) {
        int file = map_new_file(i);
        OK(fcntl(file, F_SETLK, &(struct flock){.l_type = F_RDLCK}));
        OK(munmap(mapped, PAGE));
        OK(close(file));
    }
}

static void touch(void) { mapped[0] = 1; }

static void unlock_after_thread_ended(void) {
    int file = map_new_file(0);
    OK(flock(file, LOCK_EX));
    in_worker(touch);
    OK(munmap(mapped, PAGE));
    OK(close(file));
    OK(flock(open("mapped", O_RDONLY), LOCK_EX | LOCK_NB));
}

int main(void) {
    unlock_after_thread_ended();
    in_worker(keep_many);
    in_worker(unmap_while_locked);
    return passed();
}
