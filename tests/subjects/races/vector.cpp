// Two threads append to a vector, under a std::mutex or not.
#include <mutex>
#include <thread>
#include <vector>

#include "corpus.h"

static std::mutex mutex;
static std::vector<long> values;

static void append() {
    std::unique_lock<std::mutex> guard(mutex, std::defer_lock);
    if (!RACY) guard.lock();
    values.push_back(1); // race on values or heap block
}

int main() {
    values.reserve(RACY ? 16 : 1);
    std::jthread first(append), second(append);
}
