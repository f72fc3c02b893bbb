// What glibc allocates for the program can be changed, grown and freed by other threads.
#include "check.h"

static char *texts[6];

static void obtain(void) {
    size_t capacity = 0;
    FILE *file = tmpfile();
    fputs("/third\n", file);
    rewind(file);
    texts[0] = strdup("/first");
    texts[1] = strndup("/second half", 7);
    EQUAL(getline(&texts[2], &capacity, file), 7);
    EQUAL(asprintf(&texts[3], "/%s", "fourth"), 7);
    texts[4] = realpath("/dev/../dev", NULL);
    EQUAL(sscanf("/sixth", "%ms", &texts[5]), 1);
    OK(fclose(file));
}

static void change(long index) {
    EQUAL(texts[index][0], '/');
    texts[index][0] = '0' + index;
    texts[index] = realloc(texts[index], 10000);
}

int main(void) {
    in_worker(obtain);
    in_workers(LENGTH(texts), change);
    for (long i = 0; i < LENGTH(texts); i++) {
        EQUAL(texts[i][0], '0' + i);
        puts(texts[i]);
        free(texts[i]);
    }
    return passed();
}
