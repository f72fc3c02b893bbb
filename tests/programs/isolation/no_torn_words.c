// A reader that races with commits sees each aligned word whole.
//
// memory: any (a deliberate race on a volatile)
#include "check.h"

static volatile uint64_t words[64] PAGE_ALIGNED;

static void work(long index) {
    for (uint64_t round = 0; round < 1000; round++) {
        for (int pass = 0; pass < (index ? 50 : 1); pass++)
            for (long i = 0; i < LENGTH(words); i++) {
                if (index == 0) words[i] = round % 256 * 0x0101010101010101;
                uint64_t word = words[i];
                EQUAL(word, word % 256 * 0x0101010101010101);
            }
        if (index == 0) reach_stage(round);
    }
}

int main(void) {
    in_workers(2, work);
    return passed();
}
