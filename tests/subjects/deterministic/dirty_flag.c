// One thread sets a flag that is set already, while an older one clears it. The new value is saved in the end.
#include <stdatomic.h>

#include "check.h"

static atomic_int value, is_dirty = 1;
static int saved;

static void save(void) {
    if (atomic_exchange(&is_dirty, 0)) saved = value;
}

static void work(long index) {
    if (index == 0) return save();
    atomic_store_explicit(&value, 42, memory_order_release);
    atomic_store_explicit(&is_dirty, 1, memory_order_release);
}

int main(void) {
    in_workers(2, work);
    save();
    EQUAL(saved, 42);
    return passed();
}
