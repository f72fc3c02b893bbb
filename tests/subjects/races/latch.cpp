// C++20's latch, barrier, semaphore and atomic wait.
#include <atomic>
#include <barrier>
#include <latch>
#include <semaphore>

#include "corpus.h"

static std::latch latch(2);
static std::barrier barrier(2);
static std::binary_semaphore semaphore(1);
static std::atomic<int> turn;
static long cells[2], total;

static void work(long id) {
    cells[id] = 1;
    latch.arrive_and_wait();
    use(cells[!id]);
    barrier.arrive_and_wait();
    cells[id] = 2;
    semaphore.acquire();
    total++;
    semaphore.release();
    if (id) turn.wait(0);
    if (!id) turn = 1, turn.notify_one();
    if (id || RACY) cells[0] = 3; // race on cells
}

int main() { in_workers(2, work); }
