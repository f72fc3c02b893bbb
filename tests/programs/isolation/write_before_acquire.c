// Writes made just before an acquire survive the refresh that brings in another thread's writes to the same page.
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static struct {
    long own[3], common;
} page PAGE_ALIGNED;

static void work(long index) {
    for (long i = 1; i <= 500; i++) {
        page.own[index]++;
        lock(&mutex);
        EQUAL(page.own[index], i);
        page.common++;
        unlock(&mutex);
    }
}

int main(void) {
    in_workers(3, work);
    EQUAL(page.common, 1500);
    EQUAL(page.own[0] + page.own[1] + page.own[2], 1500);
    return passed();
}
