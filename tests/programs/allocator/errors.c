// Impossible and empty requests are answered as glibc answers them.
#include "check.h"
#include <malloc.h>

#define REFUSED(call) (errno = 0, answer = (call), CHECK(answer == NULL), EQUAL(errno, ENOMEM))

static void *answer;
static volatile size_t too_much = SIZE_MAX - 100;

static void work(void) {
    void *unset = NULL, *kept = strdup("kept");
    REFUSED(malloc(too_much));
    REFUSED(malloc(too_much / 4));
    REFUSED(calloc(too_much / 2, 4));
    REFUSED(memalign(64, too_much));
    REFUSED(pvalloc(too_much));
    void *volatile same = kept;
    REFUSED(realloc(same, too_much));
    REFUSED(reallocarray(same, too_much / 2, 4));
    OK(strcmp(kept, "kept"));
    EQUAL(posix_memalign(&unset, 24, 8), EINVAL);
    EQUAL(posix_memalign(&unset, 4, 8), EINVAL);
    EQUAL(posix_memalign(&unset, 64, too_much), ENOMEM);
    CHECK(unset == NULL);
    answer = realloc(kept, 0);
    CHECK(answer == NULL);
    EQUAL(malloc_usable_size(NULL), 0);
    void *first = malloc(0), *second = malloc(0), *large = malloc(64 * MEGABYTE);
    CHECK(first && second && first != second);
    errno = EDOM;
    free(NULL);
    free(first);
    free(second);
    free(large);
    EQUAL(errno, EDOM);
}

int main(void) {
    in_worker(work);
    return passed();
}
