//! Writes a thread's events to its ring.

pub mod clock;
pub mod files;
pub mod notes;
pub mod sites;

use std::sync::atomic::Ordering;

use inspector_bounded::Bounded;
use inspector_channel::{RING_BYTES, Ring};
use inspector_format::STAMP_SHIFT;
use inspector_format::event::{Cost, Event, EventCodec, MAX_EVENT_BYTES};

use crate::descriptors::Own;
use crate::sys::raw::Carver;
use crate::sys::{self, sys, text};
use crate::world::{layout, world};

const STAGING_BYTES: usize = 16 << 10;

#[derive(Default, Clone, Copy)]
struct Account {
    count: u64,
    cycles: u64,
}

pub struct Log {
    ring: &'static Ring,
    is_on: bool,
    codec: EventCodec,
    staged: &'static mut Bounded<u8, STAGING_BYTES>,
    accounts: [Account; Cost::ALL.len()],
    pub clock: clock::Clock,
    pub watcher: Option<&'static mut crate::deny::Watcher>,
}

impl Log {
    pub fn new(carver: &mut Carver, ring: &'static Ring, clock: clock::Clock) -> Self {
        let watcher = crate::deny::watcher(carver);
        Self {
            ring,
            is_on: layout().settings.records,
            codec: EventCodec::new(),
            staged: carver.one(),
            accounts: Default::default(),
            clock,
            watcher,
        }
    }

    #[inline(always)]
    pub fn push(&mut self, event: Event<'_>) {
        if !self.is_on {
            return;
        }
        if self.staged.room() < MAX_EVENT_BYTES {
            self.publish();
        }
        self.codec.encode(&event, self.staged);
        if let Some(watcher) = &mut self.watcher {
            watcher.observe(event);
        }
    }

    /// Orders what was logged before this against what other threads log after taking `object`.
    pub fn mark_time(&mut self, object: usize) {
        let stamp = self.clock.exchange(object);
        self.push(Event::Time { stamp });
    }

    /// Hands what was pushed to the collector, after which it survives our death.
    #[inline]
    pub fn publish(&mut self) {
        if !self.staged.is_empty() {
            let waited = send(self.ring, self.staged);
            self.staged.clear();
            if waited != 0 {
                self.spend(Cost::LogWaits, waited);
            }
        }
    }

    #[inline]
    pub fn spend(&mut self, cost: Cost, cycles: u64) {
        self.spend_on(cost, 1, cycles);
    }

    #[inline]
    pub fn spend_on(&mut self, cost: Cost, count: u64, cycles: u64) {
        let account = &mut self.accounts[cost as usize - 1];
        account.count += count;
        account.cycles += cycles;
    }

    pub fn settle_accounts(&mut self) {
        for (&cost, Account { count, cycles }) in Cost::ALL.iter().zip(std::mem::take(&mut self.accounts)) {
            if count != 0 {
                self.push(Event::Spent { cost, count, time: cycles >> STAMP_SHIFT });
            }
        }
    }
}

/// Publishes `records`, waiting for room if need be, and returns the cycles spent waiting.
#[inline]
fn send(ring: &Ring, records: &[u8]) -> u64 {
    let backlog = ring.backlog();
    if backlog + records.len() >= RING_BYTES / 2 {
        return send_to_busy_ring(ring, records, backlog);
    }
    ring.push(records);
    0
}

#[cold]
fn send_to_busy_ring(ring: &Ring, records: &[u8], backlog: usize) -> u64 {
    if backlog < RING_BYTES / 2 {
        ring_doorbell();
    }
    let mut since = None;
    loop {
        let taken = ring.taken.load(Ordering::Acquire);
        if ring.push(records) || !collector_listens() {
            return since.map_or(0, |since| sys::cycles().wrapping_sub(since));
        }
        since.get_or_insert_with(sys::cycles);
        ring_doorbell();
        sys::wait(&ring.taken, taken, 50);
    }
}

pub fn ring_doorbell() {
    let doorbell = &layout().channel.doorbell;
    doorbell.fetch_add(1, Ordering::SeqCst);
    sys::wake_all(doorbell);
}

/// Whether anyone still drains the rings. The first to find the collector dead tells the user.
pub fn collector_listens() -> bool {
    let finished = &layout().channel.finished;
    if finished.load(Ordering::Acquire) != 0 {
        return false;
    }
    let descriptor = world().descriptors.own(Own::Collector);
    let mut exit = libc::pollfd { fd: descriptor, events: libc::POLLIN, revents: 0 };
    let dead = descriptor == 0 || sys!(SYS_poll, &raw mut exit, 1, 0) == Ok(1);
    if dead && finished.swap(1, Ordering::AcqRel) == 0 {
        text::complain(format_args!("the collector has died, so the recording is incomplete; the program is unharmed"));
    }
    !dead
}

/// Waits until `word` holds `wanted`, or nobody is left to make it so.
pub fn await_collector(word: &std::sync::atomic::AtomicU32, wanted: u32) {
    ring_doorbell();
    loop {
        let value = word.load(Ordering::Acquire);
        if value == wanted || !collector_listens() {
            return;
        }
        sys::wait(word, value, 50);
    }
}
