// Code that is rewritten in place, or through a second mapping, runs as it now is.
//
// memory: any (generated code)
#include "check.h"

typedef int (*function)(int);

// Two bodies with their branch targets at different places, so that neither replaces all of the other.
static void write_body(unsigned char *code, int value) {
    const unsigned char first[] = {0x85, 0xff, 0x75, 0x01, 0xc3, 0xb8, 0, 0, 0, 0, 0xc3};
    const unsigned char second[] = {0x90, 0x90, 0x85, 0xff, 0x75, 0x01, 0xc3, 0xb8, 0, 0, 0, 0, 0xc3};
    memcpy(code, value % 2 ? first : second, value % 2 ? sizeof first : sizeof second);
    memcpy(code + (value % 2 ? 6 : 8), &value, sizeof value);
}

static void rewrite(unsigned char *writable, const unsigned char *runnable) {
    for (int value = 0; value < 1500; value++) {
        write_body(writable, value % 700);
        EQUAL(((function)runnable)(1), value % 700);
    }
}

static void work(void) {
    unsigned char *both = (unsigned char *)map_pages(2, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE);
    rewrite(both + PAGE - 7, both + PAGE - 7);

    int file = memfd_create("code", 0);
    OK(ftruncate(file, PAGE));
    unsigned char *writable = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    unsigned char *runnable = mmap(NULL, PAGE, PROT_READ | PROT_EXEC, MAP_SHARED, file, 0);
    rewrite(writable + PAGE - 13, runnable + PAGE - 13);
}

int main(void) {
    in_worker(work);
    return passed();
}
