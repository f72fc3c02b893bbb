// A block keeps its bytes, unpublished ones too, while threads take turns to grow and shrink it.
#include "check.h"

static char *block;
static long size;

static void resize(long wanted) {
    char *resized = realloc(block, wanted);
    CHECK(resized);
    block = resized;
    for (long i = 0; i < size && i < wanted; i += 7) EQUAL(block[i], i % 101);
    for (long i = size; i < wanted; i++) block[i] = i % 101;
    size = wanted;
}

static void work(long side) {
    static const long sizes[] = {1, 40, 300, 5000, 70000, 300000, 2000000, 100000, 900, 3};
    for (long turn = side; turn < LENGTH(sizes); turn += 2) {
        await_stage(turn);
        resize(sizes[turn]);
        resize(sizes[turn] * 2);
        reach_stage(turn + 1);
    }
}

int main(void) {
    in_workers(2, work);
    EQUAL(size, 6);
    free(block);
    return passed();
}
