// Single instructions that span two pages, or copy between pages, are tracked on each of them.
#include "check.h"

struct __attribute__((packed)) straddler {
    char before[PAGE - 3];
    volatile long value;
};

static struct straddler data PAGE_ALIGNED;
static char source[5 * PAGE], target[5 * PAGE];

static void work(void) {
    data.value += 0x0102030405060708;
    void *to = target + 1, *from = source + 2;
    long count = 4 * PAGE;
    __asm__ volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(count) : : "memory");
}

int main(void) {
    memset(source, 's', sizeof source);
    in_worker(work);
    in_worker(work);
    EQUAL(data.value, 2 * 0x0102030405060708);
    CHECK(target[0] == 0 && all_bytes(target + 1, 's', 4 * PAGE) && target[4 * PAGE + 1] == 0);
    return passed();
}
