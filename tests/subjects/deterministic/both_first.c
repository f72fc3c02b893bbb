// Each thread sets its own variable unless the other has set its one. Natively either may win. With an argument, every
// thread also prints.
#include "check.h"

static volatile int a, b;
static bool prints;

static void first(void) {
    if (prints) printf("first\n");
    if (b == 0) a = 1;
}

static void second(void) {
    if (a == 0) b = 1;
    if (prints) puts("second");
}

int main(int count, char **) {
    prints = count > 1;
    pthread_t one = start(first);
    if (prints) printf("between\n");
    pthread_t other = start(second);
    join(one);
    join(other);
    printf("%d,%d\n", a, b);
    return 0;
}
