//! `record` as the program's stand-in: what it refuses, what it passes on, and how it ends.

use std::fs;
use std::io::{BufRead, BufReader, Lines};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, ChildStdout, Command, Output, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use tempfile::TempDir;

/// A directory in which `$I` is the binary under test.
struct Shell(TempDir);

impl Shell {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn command(&self, script: &str) -> Command {
        let mut command = Command::new("bash");
        command.args(["-c", script]).env("I", env!("CARGO_BIN_EXE_inspector")).current_dir(&self.0);
        command
    }

    fn run(&self, script: &str) -> Output {
        self.command(script).output().unwrap()
    }

    fn compile(&self, source: &str, flags: &str) {
        fs::write(self.0.path().join("app.c"), source).unwrap();
        let output = self.run(&format!("cc {flags} app.c -o app"));
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    /// Expects a refusal that leaves an earlier recording alone.
    fn refuses(&self, script: &str, status: i32, reason: &str) {
        let earlier = self.0.path().join("out.cpg");
        fs::write(&earlier, "earlier").unwrap();
        let output = self.run(script);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(status) && message.contains(reason),
            "{script}: {}: {message}",
            output.status
        );
        assert_eq!(fs::read(earlier).unwrap(), b"earlier");
    }
}

#[test]
fn programs_that_cannot_be_preloaded_are_refused() {
    let shell = Shell::new();
    for (flags, reason) in [
        ("-static", "statically linked"),
        ("-static-pie", "statically linked"),
        ("-Wl,--dynamic-linker=/lib/ld-musl-x86_64.so.1", "does not use glibc"),
        ("-m32 -nostdlib -e main", "32-bit"),
    ] {
        shell.compile("int main(void) { return 0; }", flags);
        shell.refuses("$I record ./app", 125, reason);
        shell.refuses("echo '#! ./app -x' >script; chmod +x script; $I record ./script", 125, "its interpreter ./app");
    }
    shell.refuses("cp /bin/true suid; chmod u+s suid; $I record ./suid", 125, "setuid");
    shell.refuses("cp /bin/true sgid; chmod g+s sgid; $I record ./sgid", 125, "setgid");
}

#[test]
fn programs_that_cannot_run_give_the_statuses_of_env() {
    let shell = Shell::new();
    shell.refuses("$I record no-such-program", 127, "not found in PATH");
    shell.refuses("cp /bin/true here; PATH=/bin $I record here", 127, "write ./here");
    shell.refuses("touch plain; $I record ./plain", 126, "chmod +x");
    shell.refuses("PATH=. $I record plain", 126, "chmod +x");
    shell.refuses("$I record /", 126, "directory");
    shell.refuses("printf '#!/bin/sh\\r\\n' >dos; chmod +x dos; $I record ./dos", 127, "interpreter is missing");
    assert!(shell.run("$I record -o new.cpg ./dos; ! test -e new.cpg").status.success());
}

#[test]
fn bad_options_and_tight_limits_are_refused_with_the_remedy() {
    let shell = Shell::new();
    shell.refuses("$I record", 125, "PROGRAM");
    shell.refuses("$I record --fast true", 125, "--fast");
    shell.refuses("$I record --memory fast true", 125, "auto, isolated or shared");
    shell.refuses("INSPECTOR_EXACT=maybe $I record true", 125, "INSPECTOR_EXACT");
    shell.refuses("$I record -o missing/x.cpg true", 125, "cannot write the recording");
    for (limit, value) in [("-f", 1000), ("-v", 4_000_000), ("-n", 16)] {
        shell.refuses(&format!("ulimit {limit} {value}; $I record true"), 125, &format!("ulimit {limit}"));
        shell.refuses(&format!("ulimit {limit} {value}; $I doctor >&2"), 2, &format!("ulimit {limit}"));
    }
}

#[test]
fn a_sandbox_that_refuses_a_needed_call_is_named() {
    let shell = Shell::new();
    shell.compile(
        r#"#include <errno.h>
           #include <linux/filter.h>
           #include <linux/seccomp.h>
           #include <stdlib.h>
           #include <sys/prctl.h>
           #include <unistd.h>
           int main(int count, char **arguments) {
               struct sock_filter rules[] = {
                   BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
                   BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, atoi(arguments[1]), 0, 1),
                   BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
                   BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
               };
               prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
               prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, rules});
               return execv(arguments[2], arguments + 2);
           }"#,
        "",
    );
    for (name, number) in [
        ("memfd_create", libc::SYS_memfd_create),
        ("pidfd_open", libc::SYS_pidfd_open),
        ("clone", libc::SYS_clone),
        ("prctl", libc::SYS_prctl),
    ] {
        shell.refuses(&format!("./app {number} $I record true"), 125, &format!("needs {name}"));
        shell.refuses(&format!("./app {number} $I doctor >&2"), 2, &format!("needs {name}"));
    }
}

#[test]
fn it_ends_as_the_program_ends() {
    let shell = Shell::new();
    let output = shell.run("exec $I record -o 'a b.cpg' sh -c 'exit 42'");
    assert_eq!(output.status.code(), Some(42));
    assert!(String::from_utf8_lossy(&output.stderr).ends_with("inspector info 'a b.cpg'\n"));
    for signal in [libc::SIGKILL, libc::SIGABRT, libc::SIGPIPE, 40] {
        let output = shell.run(&format!("exec $I record --quiet bash -c 'ulimit -c 0; kill -{signal} $$'"));
        assert_eq!((output.status.signal(), output.status.core_dumped(), output.stderr), (Some(signal), false, vec![]));
    }
}

#[test]
fn the_program_starts_in_its_native_state() {
    let shell = Shell::new();
    shell.compile(
        r#"#include <fcntl.h>
           #include <signal.h>
           #include <stdio.h>
           int main(int count, char **arguments) {
               sigset_t mask;
               sigprocmask(SIG_BLOCK, 0, &mask);
               for (int number = 1; number < 32; number++) {
                   struct sigaction action;
                   sigaction(number, 0, &action);
                   printf("%d%d ", action.sa_handler == SIG_IGN, sigismember(&mask, number));
               }
               printf("%d %d %d", fcntl(0, F_GETFD), fcntl(2, F_GETFD), fcntl(9, F_GETFD));
               while (count--) printf(" [%s]", *arguments++);
           }"#,
        "",
    );
    for setting in ["env", "exec <&- 2>&- 9<app.c; env --ignore-signal=PIPE,CHLD,INT --block-signal=USR1"] {
        let run = |recorder| shell.run(&format!("PATH=.:$PATH; {setting} {recorder} app -o '' --quiet -- x"));
        let (native, recorded) = (run(""), run("$I record"));
        assert!(native.status.success() && recorded.status.success());
        assert_eq!(String::from_utf8(recorded.stdout), String::from_utf8(native.stdout));
    }
}

#[test]
fn the_doctor_records_a_program() {
    let shell = Shell::new();
    let output = shell.run("$I doctor");
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && text.contains("ok    trial recording"), "{text}");
    assert!(text.contains("ok    path from the software tracer") && text.contains("path from Intel PT"), "{text}");
    assert_eq!(fs::read_dir(&shell.0).unwrap().count(), 0);
}

/// A recorded program, in a process group of its own, that prints the number of each real-time signal it gets. Those
/// queue, so one that is delivered twice shows.
struct Listener {
    recorder: Child,
    program: Pid,
    lines: Lines<BufReader<ChildStdout>>,
    _shell: Shell,
}

impl Listener {
    fn start() -> Self {
        let shell = Shell::new();
        shell.compile(
            r#"#include <signal.h>
               #include <stdio.h>
               #include <unistd.h>
               int main(void) {
                   sigset_t set;
                   sigemptyset(&set);
                   for (int number = 40; number < 44; number++) sigaddset(&set, number);
                   sigprocmask(SIG_BLOCK, &set, 0);
                   signal(SIGINT, SIG_DFL); // A background job starts with it ignored.
                   alarm(60);
                   dprintf(1, "%d\n", getpid());
                   for (int number; !sigwait(&set, &number);) dprintf(1, "%d\n", number);
               }"#,
            "",
        );
        let mut recorder =
            shell.command("exec $I record -q ./app").process_group(0).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(recorder.stdout.take().unwrap()).lines();
        let program = Pid::from_raw(lines.next().unwrap().unwrap().parse().unwrap());
        Self { recorder, program, lines, _shell: shell }
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.recorder.id() as i32)
    }

    /// `target` is as `kill` takes it: negative for a group.
    fn expect_echo(&mut self, target: i32, signal: i32) {
        assert!(Command::new("bash").args(["-c", &format!("kill -{signal} -- {target}")]).status().unwrap().success());
        assert_eq!(self.lines.next().unwrap().unwrap(), signal.to_string());
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = killpg(self.pid(), Signal::SIGKILL);
        }
        let _ = self.recorder.wait();
    }
}

fn await_stopped(pid: Pid, stopped: bool) {
    let start = Instant::now();
    while fs::read_to_string(format!("/proc/{pid}/stat")).unwrap().contains(") T ") != stopped {
        assert!(start.elapsed() < Duration::from_secs(30), "{pid} stopped: {}", !stopped);
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[test]
fn a_signal_arrives_once_whether_it_went_to_the_group_or_to_the_recorder() {
    let mut listener = Listener::start();
    let recorder = listener.pid().as_raw();
    for (target, signal) in
        [(recorder, 40), (-recorder, 41), (recorder, 42), (recorder, 41), (-recorder, 40), (recorder, 43)]
    {
        listener.expect_echo(target, signal);
    }
    kill(listener.pid(), Signal::SIGTERM).unwrap();
    assert_eq!(listener.recorder.wait().unwrap().signal(), Some(libc::SIGTERM));
    assert!(listener.lines.next().is_none());
}

#[test]
fn the_recorder_stops_and_continues_with_its_job() {
    let mut listener = Listener::start();
    for send in [killpg, kill] {
        for (signal, stopped) in [(Signal::SIGTSTP, true), (Signal::SIGCONT, false)] {
            send(listener.pid(), signal).unwrap();
            await_stopped(listener.program, stopped);
            await_stopped(listener.pid(), stopped);
        }
        listener.expect_echo(listener.pid().as_raw(), 40);
    }
    killpg(listener.pid(), Signal::SIGINT).unwrap();
    assert_eq!(listener.recorder.wait().unwrap().signal(), Some(libc::SIGINT));
}

#[test]
fn the_program_outlives_a_killed_recorder() {
    let mut listener = Listener::start();
    listener.recorder.kill().unwrap();
    listener.recorder.wait().unwrap();
    listener.expect_echo(listener.program.as_raw(), 40);
    kill(listener.program, Signal::SIGTERM).unwrap();
    assert!(listener.lines.next().is_none());
}
