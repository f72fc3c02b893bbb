//! Signals that the kernel has handed over and the thread has not yet run.

use std::sync::atomic::{AtomicU64, Ordering};

use bytemuck::{Pod, Zeroable};

use super::bit;
use crate::sys::{self, sys};
use crate::world::world;

/// The part of a `siginfo_t` that the kernel fills.
#[derive(Debug, Clone, Copy, Zeroable, Pod)]
#[repr(C)]
pub struct Info {
    pub signal: i32,
    errno: i32,
    pub code: i32,
    padding: i32,
    pub details: [u64; 4],
}

impl Info {
    /// As the program's own `kill` or `tgkill` would make it.
    pub fn sent(signal: i32, code: i32) -> Self {
        let sender = u64::from(world().leader.load(Ordering::Relaxed)) | (sys!(SYS_getuid).unwrap_or(0) as u64) << 32;
        Self { signal, code, details: [sender, 0, 0, 0], ..Self::zeroed() }
    }

    pub fn from_kernel(signal: i32) -> Self {
        Self { signal, code: libc::SI_KERNEL, ..Self::zeroed() }
    }

    pub fn address(&self) -> usize {
        self.details[0] as usize
    }

    pub fn sender(&self) -> u32 {
        self.details[0] as u32
    }

    pub fn padded(self) -> [u64; 16] {
        let words: [u64; 6] = bytemuck::cast(self);
        std::array::from_fn(|index| words.get(index).copied().unwrap_or(0))
    }

    /// Whether it was aimed at one thread, as far as can be told.
    pub fn is_for_thread(&self) -> bool {
        let timer = self.details[0] as u32;
        self.code == libc::SI_TKILL
            || self.code == libc::SI_TIMER && world().accounts.signals_one_thread(timer)
            || matches!(self.signal, libc::SIGPIPE | libc::SIGXFSZ)
    }

    /// Gives the signal back to the kernel, from a task of the leader. Naming itself lets it keep the details.
    pub fn requeue(self) {
        let (info, tid) = (self.padded(), sys::thread_id());
        let _ = match self.is_for_thread() {
            true => sys!(SYS_rt_tgsigqueueinfo, sys::process_id(), tid, self.signal, &raw const info),
            false => sys!(SYS_rt_sigqueueinfo, tid, self.signal, &raw const info),
        };
    }
}

const EMPTY: u64 = 0;
const FILLING: u64 = u64::MAX;

#[derive(Zeroable)]
struct Entry {
    /// The order of arrival, or one of the two values above.
    order: AtomicU64,
    info: [AtomicU64; 6],
}

impl Entry {
    fn info(&self) -> Info {
        bytemuck::cast(self.info.each_ref().map(|word| word.load(Ordering::Relaxed)))
    }
}

/// Any task may add to it. It stays short, because whoever takes a signal blocks the next until this one has run.
#[derive(Zeroable)]
pub struct Inbox {
    added: AtomicU64,
    taken: AtomicU64,
    entries: [Entry; 16],
}

impl Inbox {
    pub fn add(&self, info: Info) {
        // Standard signals do not queue.
        if info.signal < 32 && self.oldest(!bit(info.signal)).is_some() {
            return;
        }
        let claim =
            |entry: &&Entry| entry.order.compare_exchange(EMPTY, FILLING, Ordering::SeqCst, Ordering::SeqCst).is_ok();
        if let Some(entry) = self.entries.iter().find(claim) {
            let words: [u64; 6] = bytemuck::cast(info);
            entry.info.iter().zip(words).for_each(|(word, value)| word.store(value, Ordering::Relaxed));
            entry.order.store(self.added.fetch_add(1, Ordering::SeqCst) + 1, Ordering::SeqCst);
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.added.load(Ordering::SeqCst) == self.taken.load(Ordering::SeqCst)
    }

    fn oldest(&self, mask: u64) -> Option<&Entry> {
        if self.is_empty() {
            return None;
        }
        let order = |entry: &Entry| entry.order.load(Ordering::SeqCst);
        let is_wanted =
            |entry: &&Entry| !matches!(order(entry), EMPTY | FILLING) && mask & bit(entry.info().signal) == 0;
        self.entries.iter().filter(is_wanted).min_by_key(|entry| order(entry))
    }

    /// The signal that `take` would give.
    pub fn peek(&self, mask: u64) -> Option<i32> {
        self.oldest(mask).map(|entry| entry.info().signal)
    }

    pub fn has_deliverable(&self, mask: u64) -> bool {
        self.oldest(mask).is_some()
    }

    /// The oldest signal that `mask` lets in. Only the thread takes, or its stub once it has ended.
    pub fn take(&self, mask: u64) -> Option<Info> {
        let entry = self.oldest(mask)?;
        let info = entry.info();
        entry.order.store(EMPTY, Ordering::SeqCst);
        self.taken.fetch_add(1, Ordering::SeqCst);
        Some(info)
    }
}
