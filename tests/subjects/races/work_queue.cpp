// A pool with a condition variable, whose jobs fill a map under a shared_mutex.
#include <condition_variable>
#include <deque>
#include <functional>
#include <map>
#include <shared_mutex>
#include <thread>

#include "corpus.h"

static std::mutex mutex;
static std::condition_variable changed;
static std::deque<std::function<void()>> jobs;
static std::shared_mutex guard;
static std::map<std::string, long> results;
static long finished[2];

static void serve(int id) {
    for (;;) {
        std::unique_lock<std::mutex> held(mutex);
        changed.wait(held, [] { return !jobs.empty(); });
        if (!jobs.front()) break;
        auto job = std::move(jobs.front());
        jobs.pop_front();
        held.unlock();
        job();
    }
    finished[RACY ? 0 : id]++; // race on finished
}

int main() {
    std::jthread first(serve, 0), second(serve, 1);
    for (int index = 0; index <= 100; index++) {
        auto job = [name = std::string(30, 'a' + index % 20)] {
            auto count = (std::shared_lock(guard), results.count(name));
            use(count);
            std::unique_lock writing(guard);
            results[name]++;
        };
        std::lock_guard<std::mutex> held(mutex);
        jobs.push_back(index < 100 ? std::function<void()>(job) : nullptr);
        changed.notify_all();
    }
}
