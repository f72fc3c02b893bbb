// What glibc copies for the program are the program's accesses.
#include "corpus.h"

static char buffer[256];

static void set(void) { memset(buffer + (RACY ? 90 : 100), 1, 100); } // race on buffer

static void get(void) {
    char copy[100];
    memcpy(copy, buffer, sizeof copy); // race on buffer
    use(copy[0]);
}

int main(void) { return both(set, get); }
