// The program's SIGSYS handler gets what is raised and what its own seccomp filter traps, and no other syscall.
#include "check.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>

static volatile sig_atomic_t handled;

static void emulate(int, siginfo_t *info, void *context) {
    handled++;
    if (info->si_code == SI_TKILL) return;
    EQUAL(info->si_syscall, SYS_getpriority);
    ((ucontext_t *)context)->uc_mcontext.gregs[REG_RAX] = 4242;
}

static void work(void) {
    struct sock_filter trap_getpriority[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_getpriority, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRAP),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    say("an ordinary syscall");
    OK(raise(SIGSYS));
    EQUAL(handled, 1);
    OK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    OK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){LENGTH(trap_getpriority), trap_getpriority}));
    EQUAL(syscall(SYS_getpriority, 0, 0), 4242);
    EQUAL(handled, 2);
}

int main(void) {
    on_signal_info(SIGSYS, emulate, 0);
    in_worker(work);
    return passed();
}
