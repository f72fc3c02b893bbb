// Reference counts and the guard of a local static, both atomics that the source does not show, stay right.
//
// memory: shared (atomics)
#include "check.h"
#include <memory>
#include <thread>
#include <vector>

static long constructions;

int main() {
    auto shared = std::make_shared<long>(7);
    std::vector<std::thread> workers;
    for (int i = 0; i < 4; i++)
        workers.emplace_back([&shared] {
            static long constructed = ++constructions;
            EQUAL(constructed, 1);
            std::vector<std::shared_ptr<long>> copies(5000, shared);
            EQUAL(*copies.back(), 7);
        });
    for (auto &worker : workers) worker.join();
    EQUAL(shared.use_count(), 1);
    return passed();
}
