// Two threads fill halves of a heap array, which may overlap by one.
#include "corpus.h"

enum { HALF = 3000 };
static int *array;

static void fill(long id) {
    for (long index = id * HALF; index < (id + 1) * HALF + RACY; index++)
        array[index] = id + 1; // race on heap block, by default too
}

int main(void) {
    array = calloc(2 * HALF + 1, sizeof *array);
    in_workers(2, fill);
}
