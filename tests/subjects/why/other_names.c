// A second file for names.c, with a static of the same name.
#include <stdio.h>

static long count;

void show_other_count(void) { printf("other_names.c::count %p %zu\n", (void *)&count, sizeof count); }
