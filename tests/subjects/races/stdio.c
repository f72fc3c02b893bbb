// glibc guards its streams and its own state, and that guards nothing of the program's.
#include "corpus.h"

static FILE *file;
static char buffer[2 * PAGE] PAGE_ALIGNED;
static long shared[2];

static void print(long id) {
    if (id) later();
    printf("thread %ld starts with %d\n", id, rand() > 0);
    shared[RACY ? 0 : id]++; // race on shared, by default too
    puts("done");
    for (int round = 0; round < (RACY ? 0 : 50); round++) {
        time_t now = time(NULL);
        struct tm parts;
        fprintf(file, "%d %s %f\n", localtime_r(&now, &parts)->tm_year, getenv("PATH"), strtod("1e999", NULL));
        fputs("more\n", stdout);
        fclose(fopen("/dev/null", "r"));
    }
}

int main(void) {
    file = tmpfile();
    setvbuf(stdout, buffer, _IOFBF, sizeof buffer);
    in_workers(2, print);
}
