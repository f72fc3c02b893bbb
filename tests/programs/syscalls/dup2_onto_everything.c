// dup2 may claim any descriptor, whoever holds it, and what is written there goes where the program meant.
#include "check.h"
#include <dirent.h>

static int sink;

static void claim(int file) {
    if (file <= 2 || file == sink) return;
    off_t before = lseek(sink, 0, SEEK_END);
    EQUAL(dup2(sink, file), file);
    send_byte(file);
    EQUAL(lseek(sink, 0, SEEK_END), before + 1);
}

static void claim_all(void) {
    int open_files[256], count = 0;
    DIR *listing = opendir("/proc/self/fd");
    for (struct dirent *entry; count < LENGTH(open_files) && (entry = readdir(listing));)
        open_files[count++] = atoi(entry->d_name);
    OK(closedir(listing));
    for (int i = 0; i < count; i++) claim(open_files[i]);
    for (int i = 1; i <= 16; i++) claim(sysconf(_SC_OPEN_MAX) - i);
}

static void *use_memory(void *) { return memset(private_pages(4), 1, 4 * PAGE); }

int main(void) {
    sink = filled_file("sink", 0, 0);
    in_worker(claim_all);
    off_t written = lseek(sink, 0, SEEK_END);
    CHECK(all_bytes(join(spawn(use_memory, NULL)), 1, 4 * PAGE));
    EQUAL(lseek(sink, 0, SEEK_END), written);
    return passed();
}
