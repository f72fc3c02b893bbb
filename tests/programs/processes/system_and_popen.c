// system and popen work in several threads at once.
#include "check.h"

static void work(long index) {
    char command[32], line[16];
    snprintf(command, sizeof command, "exit %ld", index);
    EQUAL(system(command), W_EXITCODE(index, 0));
    snprintf(command, sizeof command, "echo %ld | cat", index);
    FILE *output = popen(command, "r");
    CHECK(output && fgets(line, sizeof line, output));
    EQUAL(atol(line), index);
    OK(pclose(output));
}

int main(void) {
    in_workers(3, work);
    return passed();
}
