// Calls that describe the process, the machine and the time fill in protected memory.
#include "cold.h"
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/sysinfo.h>
#include <sys/timerfd.h>
#include <sys/times.h>
#include <sys/utsname.h>

// Gives the call a protected `buffer`, and expects it to succeed and to leave something there.
#define FILLS(type, call)                                                                                              \
    do {                                                                                                               \
        type *buffer = COLD(type);                                                                                     \
        CHECK((long)(call) >= 0);                                                                                      \
        CHECK(!all_bytes(buffer, 0, sizeof(type)));                                                                    \
    } while (0)

static void work(void) {
    int timer = timerfd_create(CLOCK_MONOTONIC, 0);
    FILLS(struct utsname, uname(buffer));
    FILLS(struct sysinfo, sysinfo(buffer));
    FILLS(struct rusage, getrusage(RUSAGE_SELF, buffer));
    FILLS(struct rlimit, getrlimit(RLIMIT_NOFILE, buffer));
    FILLS(struct timespec, syscall(SYS_clock_gettime, CLOCK_REALTIME, buffer));
    FILLS(struct timespec, clock_gettime(CLOCK_MONOTONIC, buffer));
    FILLS(struct timespec, clock_gettime(CLOCK_PROCESS_CPUTIME_ID, buffer));
    FILLS(struct timespec, syscall(SYS_clock_getres, CLOCK_REALTIME, buffer));
    FILLS(struct timeval, syscall(SYS_gettimeofday, buffer, NULL));
    FILLS(time_t, syscall(SYS_time, buffer));
    FILLS(cpu_set_t, sched_getaffinity(0, sizeof *buffer, buffer));
    FILLS(cpu_set_t, getrandom(buffer, sizeof *buffer, 0));
    FILLS(cpu_set_t, prctl(PR_GET_NAME, buffer));
    OK(timerfd_settime(timer, 0, COLD_VALUE(struct itimerspec, .it_value = {1000, 0}), COLD(struct itimerspec)));
    FILLS(struct itimerspec, timerfd_gettime(timer, buffer));
    OK(getresuid(COLD(uid_t), COLD(uid_t), COLD(uid_t)));
    OK(syscall(SYS_getcpu, COLD(unsigned), COLD(unsigned), NULL));
    OK(nanosleep(COLD_VALUE(struct timespec, 0, 1000), COLD(struct timespec)));
    OK(sigprocmask(SIG_BLOCK, COLD(sigset_t), COLD(sigset_t)));
    CHECK(times(COLD(struct tms)) != -1);
}

int main(void) {
    in_worker(work);
    return passed();
}
