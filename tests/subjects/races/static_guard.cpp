// A function's static and a once flag are initialised safely. What is done to them afterwards is not.
#include <mutex>

#include "corpus.h"

struct Settings {
    long level, uses[2] = {};
    Settings() : level(getpid()) {}
};

static std::once_flag once;
static long table;

static void work(long id) {
    if (id) later();
    static Settings settings;
    use(settings.level);
    std::call_once(once, [] { table = 7; });
    use(table);
    settings.uses[RACY ? 0 : id]++; // race on settings
}

int main() { in_workers(2, work); }
