// Calls into glibc, and back out of it. The buffers are static, as string functions branch on alignment.
#include "marks.h"

static int compare(const void *left, const void *right) { return *(const int *)left - *(const int *)right; }

static void work(void) {
    static int numbers[24];
    static char text[256], copy[256];
    for (int index = 0; index < LENGTH(numbers); index++) {
        numbers[index] = index * 37 % 23;
    }
    qsort(numbers, LENGTH(numbers), sizeof numbers[0], compare);
    snprintf(text, sizeof text, "%d %s %#x", numbers[20], "and then", 48879u);
    strcpy(copy, text);
    EQUAL(strtol(copy, NULL, 10), numbers[20]);
    CHECK(strlen(copy) > 10 && strchr(copy, 'x') && strcmp(copy, text) == 0);
}

int main(void) { return mark(work); }
