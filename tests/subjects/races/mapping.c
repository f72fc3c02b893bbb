// Two threads write a mapping, at one place or two.
#include "corpus.h"

static char *pages;

static void set(long id) { pages[RACY ? 0 : id] = id + 1; } // race on mapping, by default too

int main(void) {
    pages = private_pages(1);
    in_workers(2, set);
}
