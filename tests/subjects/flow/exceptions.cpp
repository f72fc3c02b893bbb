// An exception that runs destructors on its way to the handler, and a virtual call.
#include "marks.h"

static volatile int sink;

struct Guard {
    virtual OPAQUE void touch() const { sink = sink + 1; }
    virtual ~Guard() { sink = sink + 2; }
};

static OPAQUE void fail(const Guard &outer, int depth) {
    Guard guard;
    outer.touch();
    if (depth == 0) {
        throw 7;
    }
    if (depth > 0) {
        fail(guard, depth - 1);
    }
}

static void work() {
    try {
        fail(Guard(), 1);
    } catch (int thrown) {
        sink = thrown;
    }
}

int main() { return mark(work); }
