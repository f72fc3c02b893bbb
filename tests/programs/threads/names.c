// A thread's name can be set and read by itself and by others, and is inherited.
#include "check.h"

static pthread_t main_thread;

static void expect_name(pthread_t thread, const char *expected) {
    char name[16];
    OK(pthread_getname_np(thread, name, sizeof name));
    OK(strcmp(name, expected));
}

static void work(void) {
    expect_name(pthread_self(), "boss");
    OK(pthread_setname_np(pthread_self(), "own choice"));
    expect_name(main_thread, "boss");
    reach_stage(1);
    await_stage(2);
    expect_name(pthread_self(), "given");
    OK(pthread_setname_np(main_thread, "renamed"));
}

int main(void) {
    main_thread = pthread_self();
    OK(pthread_setname_np(main_thread, "boss"));
    pthread_t thread = start(work);
    await_stage(1);
    expect_name(thread, "own choice");
    EQUAL(pthread_setname_np(thread, "a name that is too long"), ERANGE);
    OK(pthread_setname_np(thread, "given"));
    reach_stage(2);
    join(thread);
    expect_name(main_thread, "renamed");
    return passed();
}
