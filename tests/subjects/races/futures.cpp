// Promises, std::async and exceptions carry results between threads, which print as they go.
#include <future>
#include <iostream>
#include <stdexcept>

#include "corpus.h"

static long data;

int main() {
    std::promise<std::string> promise;
    auto task = std::async(std::launch::async, [&] {
        std::cout << "task " << 1 << std::endl;
        if (!RACY) data = 1;
        promise.set_value(std::string(100, 'x'));
        if (RACY) data = 1; // race on data
        throw std::runtime_error("expected");
    });
    std::cout << "main " << 0 << std::endl;
    use(promise.get_future().get().size());
    use(data); // race on data
    try {
        task.get();
    } catch (const std::runtime_error &error) {
        use(*error.what());
    }
}
