// Each thread gets fresh thread_local objects, on a reused stack too, and their destructors' writes reach the joiner.
#include "check.h"
#include <vector>

static long totals[3];

struct Tally {
    std::vector<long> items;
    long *total = nullptr;
    ~Tally() { *total += items.size(); }
};

static thread_local Tally tally;
static thread_local long initialised = 5, zeroed;

static void work(long index) {
    CHECK(initialised++ == 5 && zeroed++ == 0);
    tally.total = &totals[index];
    tally.items.resize(index + 1);
}

int main() {
    for (int round = 0; round < 4; round++) in_workers(3, work);
    for (long i = 0; i < 3; i++) EQUAL(totals[i], 4 * (i + 1));
    return passed();
}
