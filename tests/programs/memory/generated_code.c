// Code that a worker writes, and rewrites, runs in main: from a page that is flipped, and from one that is both.
//
// memory: any (generated code)
#include "check.h"

static char *flipped, *both;
static int answer;

static void emit(char *code) {
    unsigned char move_and_return[] = {0xb8, answer, 0, 0, 0, 0xc3};
    memcpy(code, move_and_return, sizeof move_and_return);
}

static void generate(void) {
    OK(mprotect(flipped, PAGE, PROT_READ | PROT_WRITE));
    emit(flipped);
    OK(mprotect(flipped, PAGE, PROT_READ | PROT_EXEC));
    emit(both);
}

int main(void) {
    flipped = private_pages(1);
    both = map_pages(1, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE);
    for (answer = 1; answer <= 5; answer++) {
        in_worker(generate);
        EQUAL(((int (*)(void))flipped)(), answer);
        EQUAL(((int (*)(void))both)(), answer);
    }
    return passed();
}
