// pthread_getattr_np describes the stack that the thread really runs on, main's too.
#include "fault.h"

static char *check_stack(size_t *size, size_t *guard) {
    pthread_attr_t attributes;
    void *bottom;
    char *here = __builtin_frame_address(0);
    OK(pthread_getattr_np(pthread_self(), &attributes));
    OK(pthread_attr_getstack(&attributes, &bottom, size));
    OK(pthread_attr_getguardsize(&attributes, guard));
    OK(pthread_attr_destroy(&attributes));
    CHECK(here > (char *)bottom && here < (char *)bottom + *size);
    return bottom;
}

static void *work(void *) {
    size_t size, guard;
    char *bottom = check_stack(&size, &guard);
    EQUAL(size, MEGABYTE);
    EQUAL(guard, 3 * PAGE);
    CHECK(!write_faults(bottom, 1) && read_faults(bottom - 1));
    return NULL;
}

int main(void) {
    pthread_attr_t attributes;
    size_t size, guard;
    catch_faults();
    check_stack(&size, &guard);
    CHECK(size >= MEGABYTE);
    OK(pthread_attr_init(&attributes));
    OK(pthread_attr_setstacksize(&attributes, MEGABYTE));
    OK(pthread_attr_setguardsize(&attributes, 3 * PAGE));
    join(spawn_with(&attributes, work, NULL));
    return passed();
}
