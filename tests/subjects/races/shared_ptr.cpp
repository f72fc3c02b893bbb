// Copies of a shared_ptr guard their count, and not what they point to.
#include <memory>
#include <string>
#include <thread>

#include "corpus.h"

struct Item {
    long uses[3] = {};
    std::string name = std::string(100, 'x');
};

static void own(const std::shared_ptr<Item> &item, int id) {
    item->uses[RACY ? 0 : id]++; // race on heap block
    for (int round = 0; round < 2000; round++) use(std::weak_ptr<Item>(item).lock()->name.size());
}

int main() {
    auto item = std::make_shared<Item>();
    std::jthread first([item] { later(), own(item, 0); }), second([item] { later(), own(item, 1); });
    item.reset();
}
