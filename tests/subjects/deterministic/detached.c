// Detached threads look symbols up and end together, so that glibc's locks are contended and its stacks reused.
#include <dlfcn.h>

#include "check.h"

static sem_t done;

static void work(void) {
    CHECK(dlsym(RTLD_DEFAULT, "puts"));
    OK(sem_post(&done));
}

int main(void) {
    OK(sem_init(&done, 0, 0));
    for (int wave = 0; wave < 4; wave++) {
        for (int i = 0; i < 6; i++) {
            pthread_t thread = start(work);
            printf("%lx\n", thread);
            OK(pthread_detach(thread));
        }
        for (int i = 0; i < 6; i++) take(&done);
    }
    return passed();
}
