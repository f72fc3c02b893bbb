// exec in main, with an environment of the program's own, ends the workers and passes on just that environment.
#include "check.h"

int main(int count, char **arguments) {
    if (count == 2) {
        CHECK(getenv("ONLY") && !getenv("PATH"));
        FAILS(waitpid(-1, NULL, WNOHANG), ECHILD);
        return passed();
    }
    start(sleep_forever);
    start(sleep_forever);
    execve("/proc/self/exe", (char *[]){arguments[0], "again", NULL}, (char *[]){"ONLY=this", NULL});
    return 1;
}
