// A program that limits its own memory runs on, and its children are bound by the limit, or by one of their own.
#include "check.h"
#include <sys/resource.h>

static const struct rlimit limit = {1024 * MEGABYTE, 2048 * MEGABYTE};

static void use_memory(void) {
    for (int i = 0; i < 20; i++) memset(private_pages(16), 1, 16 * PAGE);
    char *block = malloc(MEGABYTE);
    CHECK(block && all_bytes(memset(block, 1, MEGABYTE), 1, MEGABYTE));
    free(block);
}

static void check_child(bool sets_limit) {
    pid_t child = fork();
    if (child == 0) {
        if (sets_limit) OK(setrlimit(RLIMIT_AS, &limit));
        use_memory();
        FAILS(mmap(NULL, limit.rlim_cur, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), ENOMEM);
        _exit(0);
    }
    OK(await_child(child));
}

static void work(void) {
    struct rlimit found;
    check_child(true);
    FAILS(setrlimit(RLIMIT_AS, &(struct rlimit){2, 1}), EINVAL);
    OK(setrlimit(RLIMIT_AS, &limit));
    OK(setrlimit(RLIMIT_DATA, &limit));
    use_memory();
    in_worker(use_memory);
    OK(getrlimit(RLIMIT_AS, &found));
    OK(memcmp(&found, &limit, sizeof limit));
    check_child(false);
    OK(system("ulimit -v; ulimit -d"));
}

int main(void) {
    in_worker(work);
    return passed();
}
