// An exception leaves call_once unfinished, for the next caller to try again.
//
// memory: any (the C++ runtime has atomics)
#include "check.h"
#include <mutex>

static std::once_flag once;
static long attempts, caught[4];

static void work(long index) {
    try {
        std::call_once(once, [] {
            if (++attempts < 3) throw attempts;
        });
        EQUAL(attempts, 3);
    } catch (long attempt) {
        caught[index] = attempt;
    }
}

int main() {
    in_workers(4, work);
    EQUAL(caught[0] + caught[1] + caught[2] + caught[3], 1 + 2);
    return passed();
}
