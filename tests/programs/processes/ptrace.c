// A worker traces its child.
#include "check.h"
#include <elf.h>
#include <sys/ptrace.h>
#include <sys/uio.h>
#include <sys/user.h>

static volatile long answer = 1;

static void work(void) {
    int status;
    pid_t child = fork();
    if (child == 0) {
        OK(ptrace(PTRACE_TRACEME, 0, NULL, NULL));
        raise(SIGSTOP);
        _exit(answer);
    }
    EQUAL(waitpid(child, &status, 0), child);
    CHECK(WIFSTOPPED(status));
    EQUAL(ptrace(PTRACE_PEEKDATA, child, &answer, NULL), 1);
    OK(ptrace(PTRACE_POKEDATA, child, &answer, 42L));

    struct user_regs_struct plain, sets[2];
    struct iovec vector = {sets, sizeof sets};
    OK(ptrace(PTRACE_GETREGS, child, NULL, &plain));
    OK(ptrace(PTRACE_GETREGSET, child, NT_PRSTATUS, &vector));
    EQUAL(vector.iov_len, sizeof plain);
    OK(memcmp(&plain, sets, sizeof plain));
    sets[0].r11 = 7;
    OK(ptrace(PTRACE_SETREGSET, child, NT_PRSTATUS, &vector));
    OK(ptrace(PTRACE_GETREGS, child, NULL, &plain));
    EQUAL(plain.r11, 7);

    OK(ptrace(PTRACE_CONT, child, NULL, NULL));
    EQUAL(await_child(child), 42);
}

int main(void) {
    in_worker(work);
    return passed();
}
