// stepper OUTPUT PROGRAM...: single-steps each thread from one SIGSTKFLT to the next, and writes the address of each
// instruction that it completes.
#include <sys/ptrace.h>
#include <sys/user.h>

#include "check.h"

int main(int count, char **arguments) {
    CHECK(count > 2);
    FILE *output = fopen(arguments[1], "we");
    CHECK(output);
    pid_t child = fork();
    if (child == 0) {
        OK(ptrace(PTRACE_TRACEME, 0, 0, 0));
        OK(setenv("STEPPED", "1", 1));
        OK(execv(arguments[2], arguments + 2));
    }
    int status;
    EQUAL(waitpid(child, &status, 0), child);
    OK(ptrace(PTRACE_SETOPTIONS, child, 0, PTRACE_O_TRACECLONE | PTRACE_O_EXITKILL));
    OK(ptrace(PTRACE_CONT, child, 0, 0));
    pid_t stepped = 0;
    // The instruction that the next trap completes, or 0 if that trap only enters a signal handler.
    unsigned long long running = 0;
    for (pid_t thread; (thread = waitpid(-1, &status, __WALL)) != child || WIFSTOPPED(status);) {
        CHECK(thread > 0);
        if (!WIFSTOPPED(status)) {
            continue;
        }
        int number = WSTOPSIG(status);
        int passed_on = number == SIGTRAP || number == SIGSTOP || number == SIGSTKFLT ? 0 : number;
        if (number == SIGSTKFLT) {
            stepped = stepped ? 0 : thread;
        }
        if (thread == stepped) {
            struct user_regs_struct registers;
            OK(ptrace(PTRACE_GETREGS, thread, 0, &registers));
            // A repeated string instruction traps after each round, and counts once.
            if (number == SIGTRAP && running != 0 && running != registers.rip) {
                fprintf(output, "%llx\n", running);
            }
            running = passed_on ? 0 : registers.rip;
        }
        OK(ptrace(thread == stepped ? PTRACE_SINGLESTEP : PTRACE_CONT, thread, 0, passed_on));
    }
    OK(fclose(output));
    return status != 0;
}
