// sigsuspend, ppoll, pselect and epoll_pwait lift the mask for the call only.
#include "check.h"
#include <poll.h>
#include <sys/epoll.h>

static volatile sig_atomic_t handled;

static void note(int) { handled++; }

static void work(void) {
    sigset_t all_but_one;
    struct epoll_event event;
    sigfillset(&all_but_one);
    sigdelset(&all_but_one, SIGUSR1);
    mask_signal(SIG_BLOCK, SIGUSR1);
    for (int form = 0; form < 4; form++) {
        OK(raise(SIGUSR1));
        EQUAL(handled, form);
        if (form == 0) FAILS(sigsuspend(&all_but_one), EINTR);
        if (form == 1) FAILS(ppoll(NULL, 0, NULL, &all_but_one), EINTR);
        if (form == 2) FAILS(pselect(0, NULL, NULL, NULL, NULL, &all_but_one), EINTR);
        if (form == 3) FAILS(epoll_pwait(epoll_create1(0), &event, 1, -1, &all_but_one), EINTR);
        EQUAL(handled, form + 1);
    }
}

int main(void) {
    on_signal(SIGUSR1, note, SA_RESTART);
    in_worker(work);
    return passed();
}
