// Runs its arguments as a job, which must echo bytes. Stops and resumes the job over and over, and awaits an echo each
// time.
#include "check.h"

#define ROUNDS 1000

int main(int count, char **arguments) {
    int input[2], output[2];
    CHECK(count > 1);
    OK(pipe2(input, O_CLOEXEC));
    OK(pipe2(output, O_CLOEXEC));
    pid_t job = fork();
    if (job == 0) {
        OK(setpgid(0, 0));
        EQUAL(dup2(input[0], 0), 0);
        EQUAL(dup2(output[1], 1), 1);
        OK(execvp(arguments[1], arguments + 1));
    }
    OK(close(output[1]));
    for (long round = 0; round < ROUNDS; round++) {
        send_byte(input[1]);
        receive_byte(output[0]);
        OK(killpg(job, SIGTSTP));
        // The pauses vary, so that SIGCONT finds the job at each stage of stopping.
        if (round % 2) OK(usleep(round % 200));
        for (long i = 0; i < round * 50; i++) __asm__ volatile("");
        OK(killpg(job, SIGCONT));
    }
    OK(close(input[1]));
    OK(await_child(job));
    return passed();
}
