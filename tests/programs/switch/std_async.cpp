// Futures carry values and exceptions out of std::async.
//
// memory: shared (atomics, futex)
#include <future>
#include <iostream>
#include <stdexcept>

static long sum(long from, long to) {
    if (to - from == 1) return from;
    long middle = (from + to) / 2;
    auto upper = std::async(to - from > 100 ? std::launch::async : std::launch::deferred, sum, middle, to);
    return sum(from, middle) + upper.get();
}

int main() {
    long total = sum(0, 1000);
    std::cout << total << std::endl;
    try {
        std::async(std::launch::async, [] { throw std::runtime_error("thrown in a worker"); }).get();
    } catch (const std::runtime_error &error) {
        std::cout << error.what() << std::endl;
        return total != 499500;
    }
    return 1;
}
