// libstdc++ assigns a string out of line. What it does to `std::cout` is no race, and orders nothing.
#include <iostream>
#include <mutex>
#include <string>

#include "corpus.h"

static std::mutex mutex;
static std::string name;

static void rename_it() {
    std::cout << "" << ' ' << std::flush;
    if (!RACY) mutex.lock();
    name = "new"; // race on name
    if (!RACY) mutex.unlock();
    std::cout << "" << ' ' << std::flush;
}

int main() {
    return both(rename_it, [] {
        later();
        rename_it();
    });
}
