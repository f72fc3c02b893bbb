// A program that uses only std::thread, std::mutex and std::condition_variable stays isolated to its end.
#include <condition_variable>
#include <deque>
#include <iostream>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

int main() {
    std::mutex mutex;
    std::condition_variable changed;
    std::deque<std::string> jobs;
    bool closed = false;
    size_t letters = 0;
    auto consume = [&] {
        std::unique_lock<std::mutex> guard(mutex);
        for (;;) {
            changed.wait(guard, [&] { return closed || !jobs.empty(); });
            if (jobs.empty()) return;
            letters += jobs.front().size();
            jobs.pop_front();
        }
    };
    std::vector<std::thread> workers;
    for (int i = 0; i < 3; i++) workers.emplace_back(consume);
    for (size_t length = 1; length <= 200; length++) {
        std::lock_guard<std::mutex> guard(mutex);
        jobs.emplace_back(length, 'x');
        closed = length == 200;
        changed.notify_all();
    }
    for (auto &worker : workers) worker.join();
    std::cout << letters << " letters" << std::endl;
    return letters != 20100;
}
