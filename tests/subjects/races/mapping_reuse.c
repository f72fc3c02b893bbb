// Mappings pass from thread to thread through the kernel alone.
#include "corpus.h"

static void churn(long id) {
    for (int round = 0; round < 20; round++) munmap(memset(private_pages(2), id + 1, 2 * PAGE), 2 * PAGE);
}

int main(void) { in_workers(3, churn); }
