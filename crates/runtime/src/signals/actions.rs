//! The program's signal dispositions, in one table behind the runtime's own handlers.

use std::sync::atomic::{AtomicU64, Ordering};

use bytemuck::{Pod, Zeroable};

use super::{RESERVED, STOPPING, bit, bits, handlers};
use crate::sys::lock::Lock;
use crate::sys::sys;
use crate::world::world;

const HARMLESS_BY_DEFAULT: u64 = bits([libc::SIGCHLD, libc::SIGURG, libc::SIGWINCH, libc::SIGCONT]);

/// The kernel's `sigaction`.
#[derive(Debug, Clone, Copy, Default, Zeroable, Pod)]
#[repr(C)]
pub struct Action {
    pub handler: usize,
    pub flags: u64,
    pub restorer: usize,
    pub mask: u64,
}

/// What a signal will do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Handled,
    Ignored,
    Stops,
    Kills,
}

impl Action {
    pub fn has(&self, flag: i32) -> bool {
        self.flags & flag as u32 as u64 != 0
    }

    pub fn fate(&self, signal: i32) -> Fate {
        match self.handler {
            libc::SIG_IGN => Fate::Ignored,
            libc::SIG_DFL if HARMLESS_BY_DEFAULT & bit(signal) != 0 => Fate::Ignored,
            libc::SIG_DFL if STOPPING & bit(signal) != 0 => Fate::Stops,
            libc::SIG_DFL => Fate::Kills,
            _ => Fate::Handled,
        }
    }

    /// Makes this the kernel's disposition in the calling process.
    pub fn apply(&self, signal: i32) {
        let _ = sys!(SYS_rt_sigaction, signal, std::ptr::from_ref(self), 0, 8);
    }
}

#[derive(Zeroable)]
pub struct Actions {
    table: Lock<[Action; 65]>,
    /// The signals whose action is the default one, for handlers that may not take the lock.
    defaulted: AtomicU64,
    ignored: AtomicU64,
}

pub fn fate_of(signal: i32) -> Fate {
    world().actions.get(signal).fate(signal)
}

pub fn catchable() -> impl Iterator<Item = i32> {
    (1..=64).filter(|&signal| signal != libc::SIGKILL && signal != libc::SIGSTOP)
}

impl Actions {
    pub fn get(&self, signal: i32) -> Action {
        self.table.lock()[signal as usize]
    }

    pub fn is_defaulted(&self, signal: i32) -> bool {
        self.defaulted.load(Ordering::Relaxed) & bit(signal) != 0
    }

    #[inline]
    pub fn ignored(&self) -> u64 {
        self.ignored.load(Ordering::Relaxed)
    }

    /// Runs in the leader. The kernel keeps the signals that it would drop or stop for; the runtime catches the rest,
    /// those that kill too, so that unfinished nodes are saved.
    pub fn set(&self, signal: i32, action: Action) {
        let mut table = self.table.lock();
        table[signal as usize] = action;
        for (set, handler) in [(&self.defaulted, libc::SIG_DFL), (&self.ignored, libc::SIG_IGN)] {
            let others = set.load(Ordering::Relaxed) & !bit(signal);
            set.store(others | if action.handler == handler { bit(signal) } else { 0 }, Ordering::Relaxed);
        }
        if RESERVED & bit(signal) == 0 && matches!(action.fate(signal), Fate::Ignored | Fate::Stops) {
            return action.apply(signal);
        }
        let about_children = (libc::SA_NOCLDSTOP | libc::SA_NOCLDWAIT) as u64;
        let ours = handlers::our_action(signal);
        Action { flags: ours.flags | action.flags & about_children, ..ours }.apply(signal);
    }
}

/// Takes over the dispositions that the process started with.
pub fn adopt() {
    for signal in catchable() {
        let mut action = Action::default();
        let _ = sys!(SYS_rt_sigaction, signal, 0, &raw mut action, 8);
        world().actions.set(signal, action);
    }
}

/// Gives the kernel the program's own dispositions, in a child.
pub fn restore() {
    let table = *world().actions.table.lock();
    catchable().for_each(|signal| table[signal as usize].apply(signal));
}
