//! Stands between the shell and the program: passes signals on, mirrors stops, and reaps.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::Ordering;

use inspector_channel::Channel;
use nix::unistd::{Pid, getpgid, getpgrp};

use super::witness::Witness;
use crate::collect::{ring_doorbell, used_slots};
use crate::sys::process;
use crate::sys::signals::{self, Received};
use crate::{procfs, snapshot};

const STOPPING: [i32; 3] = [libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU];

pub struct Supervisor<'a> {
    program: Pid,
    channel: &'a Channel,
    witness: Option<Witness>,
    program_stopped: bool,
    program_status: Option<ExitStatus>,
    /// The job-control signal that asked us to stop. We do so once the program has, which it need not.
    stop_request: Option<i32>,
}

impl<'a> Supervisor<'a> {
    /// The caller must have one thread, and every signal blocked.
    pub fn new(program: Pid, channel: &'a Channel) -> Self {
        let witness = Witness::start().ok();
        Self { program, channel, witness, program_stopped: false, program_status: None, stop_request: None }
    }

    /// Returns when the program's process and those of its threads are gone.
    pub fn run(mut self) -> ExitStatus {
        loop {
            self.follow_children();
            if let Some(status) = self.program_status {
                self.reap_threads();
                return status;
            }
            if self.program_stopped
                && !signals::is_pending(libc::SIGCONT)
                && let Some(signal) = self.stop_request.take()
            {
                self.stop_with_program(signal);
                continue;
            }
            match signals::wait() {
                Some(received) if received.signal() != libc::SIGCHLD => self.pass_on(&received),
                _ => {}
            }
        }
    }

    /// Raising `signal` discards a `SIGCONT` that has just come, so we look at the program again before it acts.
    fn stop_with_program(&mut self, signal: i32) {
        signals::raise(signal);
        self.follow_children();
        if self.program_stopped {
            return signals::let_through(signal);
        }
        if let Some(witness) = &mut self.witness {
            // Its copy would answer for a later one.
            let _ = witness.also_received(libc::SIGCONT);
        }
        if let Some(received) = signals::take_pending(signal).filter(|received| !received.is_own()) {
            self.pass_on(&received);
        }
    }

    /// Notes what has become of the program. The orphans that we adopt are reaped on the way.
    fn follow_children(&mut self) {
        while let Some((child, status)) = process::next_change() {
            let stopped = status.stopped_signal().is_some();
            let ended = !stopped && !status.continued();
            if child == self.program && ended {
                (self.program_stopped, self.program_status) = (false, Some(status));
                return;
            } else if child == self.program {
                self.program_stopped = stopped;
                let mirrored = if stopped { libc::SIGSTOP } else { libc::SIGCONT };
                self.threads_under(self.program).for_each(|thread| signals::send(thread, mirrored));
            } else if ended && let Some(witness) = &mut self.witness {
                witness.note_reaped(child);
            }
        }
    }

    fn pass_on(&mut self, received: &Received) {
        match received.signal() {
            signal if STOPPING.contains(&signal) => self.stop_request = Some(signal),
            libc::SIGCONT => self.stop_request = None,
            _ => {}
        }
        let went_to_group = self.went_to_group(received);
        if received.signal() == libc::SIGUSR2 && !went_to_group {
            snapshot::note_signal();
            ring_doorbell(self.channel);
        } else if (!went_to_group || getpgid(Some(self.program)) != Ok(getpgrp())) && !is_overtaken(received) {
            received.forward(self.program);
        } else if went_to_group && is_job_control(received.signal()) {
            // The witness's answer may have covered the next one as well.
            while let Some(next) = signals::take_pending(received.signal()) {
                self.went_to_group(&next);
            }
        }
    }

    fn went_to_group(&mut self, received: &Received) -> bool {
        match self.witness.as_mut().map(|witness| witness.also_received(received.signal())) {
            Some(Ok(answer)) => answer,
            // The next best guess: the terminal signals groups, and people signal processes.
            _ => {
                self.witness = None;
                received.is_from_kernel()
            }
        }
    }

    /// The processes that run threads. The program can overwrite the channel, so each must be a child of `parent`.
    fn threads_under(&self, parent: Pid) -> impl Iterator<Item = Pid> {
        let pids = used_slots(self.channel).iter().map(|slot| slot.pid.load(Ordering::Relaxed) as i32);
        pids.filter(|&pid| pid > 0).map(Pid::from_raw).filter(move |&pid| procfs::parent(pid) == Some(parent))
    }

    /// The threads of a killed program have become our children. So have its daemons, which may live on.
    fn reap_threads(&mut self) {
        self.witness = None;
        let threads: Vec<_> = self.threads_under(Pid::this()).collect();
        threads.iter().for_each(|&thread| signals::send(thread, libc::SIGKILL));
        threads.iter().for_each(|&thread| _ = process::reap(thread));
        while process::next_change().is_some() {}
    }
}

fn is_job_control(signal: i32) -> bool {
    signal == libc::SIGCONT || STOPPING.contains(&signal)
}

/// A stop signal and `SIGCONT` each discard the other, in the witness too. Only the last of them is passed on.
fn is_overtaken(received: &Received) -> bool {
    is_job_control(received.signal()) && STOPPING.into_iter().chain([libc::SIGCONT]).any(signals::is_pending)
}
