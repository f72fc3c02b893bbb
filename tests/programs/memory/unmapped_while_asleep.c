// A file that was unmapped and closed can be run and locked at once, though a thread that wrote it is now waiting.
#include "check.h"
#include <sys/file.h>

static const char script[] = "#!/bin/sh\necho ran\n";
static char *mapped;

static void write_twice(void) {
    for (long stage = 1; stage < 5; stage += 2) {
        await_stage(stage);
        memcpy(mapped, script, sizeof script - 1);
        reach_stage(stage + 1);
    }
    await_stage(5);
}

static void have_written(int file, long stage) {
    mapped = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    CHECK(mapped != MAP_FAILED);
    reach_stage(stage);
    await_stage(stage + 1);
    sleep_ms(20);
    OK(munmap(mapped, PAGE));
    OK(close(file));
}

int main(void) {
    pthread_t writer = start(write_twice);
    int file = filled_file("program", '\n', PAGE);
    OK(fchmod(file, 0700));
    have_written(file, 1);
    OK(system("./program"));

    file = filled_file("locked", 0, PAGE);
    OK(flock(file, LOCK_EX));
    have_written(file, 3);
    OK(flock(open("locked", O_RDONLY), LOCK_EX | LOCK_NB));
    reach_stage(5);
    join(writer);
    return passed();
}
