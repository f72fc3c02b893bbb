// Plain, array, aligned and non-throwing new give memory that another thread can delete.
#include "check.h"
#include <map>
#include <new>
#include <string>
#include <thread>

struct alignas(512) Aligned {
    long value = 7;
};

int main() {
    std::map<int, std::string> *names = nullptr;
    Aligned *aligned = nullptr;
    std::thread([&] {
        names = new std::map<int, std::string>;
        for (int i = 0; i < 500; i++) (*names)[i] = std::string(i, 'n');
        aligned = new (std::nothrow) Aligned[3];
    }).join();
    std::thread([&] {
        EQUAL(names->at(499).size(), 499);
        EQUAL(reinterpret_cast<uintptr_t>(aligned) % 512, 0);
        EQUAL(aligned[2].value, 7);
        delete names;
        delete[] aligned;
    }).join();
    return passed();
}
