// Of two unordered stores to a variable one wins whole, and stores to neighbouring bytes both last.
#include <stdatomic.h>

#include "check.h"

static atomic_long number;
static _Atomic(const char *) text;
static struct {
    _Alignas(4) atomic_char is_started;
    char is_done[2];
} flags;

static void work(long index) {
    atomic_store_explicit(&number, index ? 7 : 1000, memory_order_release);
    atomic_store_explicit(&text, index ? "literal" : strdup("copy"), memory_order_release);
    atomic_store_explicit(&flags.is_started, 1, memory_order_relaxed);
    flags.is_done[index] = 1;
}

int main(void) {
    in_workers(2, work);
    CHECK(number == 7 || number == 1000);
    CHECK(strcmp(text, "literal") == 0 || strcmp(text, "copy") == 0);
    CHECK(flags.is_started && flags.is_done[0] && flags.is_done[1]);
    return passed();
}
