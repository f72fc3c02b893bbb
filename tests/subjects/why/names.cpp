// Prints expressions, each with the address and size that the compiler gives it.
#include <array>
#include <cstdio>
#include <string>

#define SHOW(name, expression) std::printf("%s %p %zu\n", name, static_cast<void *>(&(expression)), sizeof(expression))

namespace shop {
struct Base {
    virtual ~Base() = default;
    int id = 1;
};

struct Till : Base {
    static inline long opened;
    std::array<long, 4> drawers{};
};

Till till;
std::string motto;

template <typename T> struct Pool {
    static inline T spare;
};

namespace {
int hidden;
}

void serve(int) {
    static int served;
    SHOW("serve::served", served);
}
} // namespace shop

int main() {
    SHOW("shop::till", shop::till);
    SHOW("till.id", shop::till.id);
    SHOW("shop::till.drawers[2]", shop::till.drawers[2]);
    SHOW("Till::opened", shop::Till::opened);
    SHOW("motto", shop::motto);
    SHOW("Pool<int>::spare", shop::Pool<int>::spare);
    SHOW("shop::Pool<long>::spare", shop::Pool<long>::spare);
    SHOW("shop::hidden", shop::hidden);
    shop::serve(0);
}
