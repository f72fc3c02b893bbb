// The kernel still shows the arguments, which live on main's stack, and a changed process title.
#include "check.h"

static char *title;

static void expect_start(const char *path, const char *expected) {
    char actual[PAGE] = "";
    int file = open(path, O_RDONLY);
    CHECK(read(file, actual, sizeof actual - 1) > 0);
    OK(strcmp(actual, expected));
    OK(close(file));
}

static void work(void) {
    expect_start("/proc/self/cmdline", title);
    title[0] = '!';
}

int main(int, char **arguments) {
    title = arguments[0];
    in_worker(work);
    expect_start("/proc/self/cmdline", title);
    EQUAL(title[0], '!');
    return passed();
}
