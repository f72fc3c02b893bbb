// State that glibc guards with its own locks is one state: the environment, random, atexit, directories, the time zone.
#include "check.h"
#include <dirent.h>

static long drawn[4], entries[4], farewells;
static DIR *directory;

static void farewell(void) { printf("farewell %ld\n", ++farewells); }

static void work(long index) {
    char name[] = {'V', '0' + index, 0};
    struct tm date;
    time_t epoch = 0;
    OK(setenv(name, name, 1));
    OK(atexit(farewell));
    EQUAL(gmtime_r(&epoch, &date)->tm_year, 70);
    for (int i = 0; i < 1000; i++) drawn[index] += random();
    while (readdir(directory)) entries[index]++;
}

int main(void) {
    long expected = 0;
    srandom(1);
    for (int i = 0; i < 4000; i++) expected += random();
    srandom(1);
    tzset();
    OK(mkdir("empty", 0700));
    CHECK((directory = opendir("empty")));
    in_workers(4, work);
    EQUAL(drawn[0] + drawn[1] + drawn[2] + drawn[3], expected);
    EQUAL(entries[0] + entries[1] + entries[2] + entries[3], 2);
    CHECK(getenv("V0") && getenv("V1") && getenv("V2") && getenv("V3"));
    return passed();
}
