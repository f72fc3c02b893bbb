// Bytes that lie side by side are separate objects, and bit fields are not.
#include "corpus.h"

static struct {
    char left, right;
    unsigned low : 3, high : 3;
} fields;

static void set_left(void) {
    if (RACY) fields.low = 1; // race on fields
    else fields.left = 1;
}

static void set_right(void) {
    if (RACY) fields.high = 1; // race on fields
    else fields.right = 1;
}

int main(void) {
    both(set_left, set_right);
    use((long)&fields);
}
