// Threads print at once with each of the usual functions. Thread 2 then crashes, if there is an argument.
#include <stdarg.h>

#include "check.h"

static bool crashes;

static void listed(const char *format, ...) {
    va_list rest;
    va_start(rest, format);
    EQUAL(vprintf(format, rest), 9);
    va_end(rest);
}

static void print(long index) {
    // Later threads are done sooner.
    for (volatile long i = 0; i < (3 - index) * 300000; i++) {}
    EQUAL(printf("%ld: %d %d %d %d %d %d %.1f %s\n", index, 1, 2, 3, 4, 5, 6, 0.5, "last"), 24);
    listed("%s %d\n", "listed", 7);
    CHECK(puts("puts") >= 0 && fputs("fputs ", stdout) >= 0);
    EQUAL(putchar('a') + putc('b', stdout) + fputc('c', stdout), 'a' + 'b' + 'c');
    EQUAL(fwrite(" fwrite\n", 2, 4, stdout), 4);
    OK(fflush(stdout));
    EQUAL(write(1, "write\n", 6), 6);
    if (crashes && index == 1) __builtin_trap();
}

int main(int count, char **) {
    crashes = count > 1;
    printf("before\n");
    in_workers(3, print);
    printf("after\n");
    return 0;
}
