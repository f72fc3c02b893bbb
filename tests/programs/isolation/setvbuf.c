// No line vanishes from a stream whose buffer is the program's own global or heap memory.
//
// memory: any (program memory under glibc's lock)
#include "check.h"

static char global_buffer[1000];
static FILE *stream;

static void print_lines(long) {
    for (int i = 0; i < 300; i++) {
        fputs("to standard output\n", stdout);
        fputs("to the file\n", stream);
    }
}

int main(void) {
    OK(setvbuf(stdout, global_buffer, _IOFBF, sizeof global_buffer));
    CHECK((stream = fopen("lines", "w+")));
    setbuffer(stream, malloc(3 * PAGE), 3 * PAGE);
    in_workers(4, print_lines);
    rewind(stream);
    long lines = 0;
    for (char line[32]; fgets(line, sizeof line, stream); lines++) OK(strcmp(line, "to the file\n"));
    EQUAL(lines, 1200);
    return passed();
}
