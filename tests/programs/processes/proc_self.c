// In a worker, /proc/self is the process and /proc/thread-self is the worker.
#include "check.h"

static long first_number(const char *path) {
    long number;
    FILE *file = fopen(path, "r");
    EQUAL(fscanf(file, "%ld", &number), 1);
    fclose(file);
    return number;
}

static void work(void) {
    char path[PAGE] = "";
    CHECK(readlink("/proc/self", path, sizeof path - 1) > 0);
    EQUAL(atol(path), getpid());
    EQUAL(first_number("/proc/self/stat"), getpid());
    // The kernel's own id, which in deterministic mode is not what gettid gives.
    long id = first_number("/proc/thread-self/stat");
    CHECK(id == gettid() || gettid() >= 1 << 24);
    snprintf(path, sizeof path, "/proc/self/task/%d/stat", gettid());
    EQUAL(first_number(path), id);
    CHECK(realpath("/proc/self/exe", path));
    say(strrchr(path, '/'));
}

int main(void) {
    in_worker(work);
    return passed();
}
