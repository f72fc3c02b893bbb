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

pub struct Supervisor<'a> {
    program: Pid,
    channel: &'a Channel,
    witness: Option<Witness>,
    program_stopped: bool,
    /// The job-control signal that asked us to stop. We do so once the program has, which it need not.
    stop_request: Option<i32>,
}

impl<'a> Supervisor<'a> {
    /// The caller must have one thread, and every signal blocked.
    pub fn new(program: Pid, channel: &'a Channel) -> Self {
        Self { program, channel, witness: Witness::start().ok(), program_stopped: false, stop_request: None }
    }

    /// Returns when the program's process and those of its threads are gone.
    pub fn run(mut self) -> ExitStatus {
        loop {
            if let Some(status) = self.follow_children() {
                self.reap_threads();
                return status;
            }
            if self.program_stopped
                && let Some(signal) = self.stop_request.take()
            {
                signals::act_by_default(signal);
            }
            match signals::wait() {
                Some(received) if received.signal() != libc::SIGCHLD => self.pass_on(&received),
                _ => {}
            }
        }
    }

    /// Gives the program's status if it has ended. The orphans that we adopt are reaped on the way.
    fn follow_children(&mut self) -> Option<ExitStatus> {
        while let Some((child, status)) = process::next_change() {
            let stopped = status.stopped_signal().is_some();
            let ended = !stopped && !status.continued();
            if child == self.program && ended {
                return Some(status);
            } else if child == self.program {
                self.program_stopped = stopped;
                let mirrored = if stopped { libc::SIGSTOP } else { libc::SIGCONT };
                self.threads_under(self.program).for_each(|thread| signals::send(thread, mirrored));
            } else if ended && let Some(witness) = &mut self.witness {
                witness.note_reaped(child);
            }
        }
        None
    }

    fn pass_on(&mut self, received: &Received) {
        match received.signal() {
            signal @ (libc::SIGTSTP | libc::SIGTTIN | libc::SIGTTOU) => self.stop_request = Some(signal),
            libc::SIGCONT => self.stop_request = None,
            _ => {}
        }
        let went_to_group = self.went_to_group(received);
        if received.signal() == libc::SIGUSR2 && !went_to_group {
            snapshot::note_signal();
            ring_doorbell(self.channel);
        } else if !went_to_group || getpgid(Some(self.program)) != Ok(getpgrp()) {
            received.forward(self.program);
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
