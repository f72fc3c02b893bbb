//! What the events that have aged out leave behind for one thread.

use std::collections::BTreeMap;

use inspector_format::cut::{NODE_NUMBERS, Resumed};
use inspector_format::event::{Event, Opening};
use inspector_format::sync_op::{Effect, ObjectKind, SyncOp};
use inspector_format::{PAGE_SIZE, SiteId, Stamp};
use rangemap::RangeMap;

use super::past::{Change, Mapping, Past, extent};

#[derive(Clone, Copy)]
struct Call {
    op: SyncOp,
    object: u64,
    second: u64,
    site: SiteId,
    resumed: bool,
    stamp: Stamp,
}

pub struct Thread {
    /// Its `ThreadStart`, with the stamp at which the current node began.
    start: Event<'static>,
    pub place: Resumed,
    worker: Option<u32>,
    call: Option<Call>,
    open: RangeMap<u64, Opening>,
    /// Generated code by address and length, each piece with its place in the order of arrival.
    code: BTreeMap<(u64, usize), (u64, Vec<u8>)>,
    pieces: u64,
}

impl Thread {
    /// `None` unless `event` starts a thread.
    pub fn started_by(event: &Event<'_>) -> Option<Self> {
        let Event::ThreadStart { thread, tid, handle, stack, stack_size, routine, stamp } = *event else { return None };
        Some(Self {
            start: Event::ThreadStart { thread, tid, handle, stack, stack_size, routine, stamp },
            place: Resumed { thread, node: 0 },
            worker: None,
            call: None,
            open: RangeMap::new(),
            code: BTreeMap::new(),
            pieces: 0,
        })
    }

    pub fn node_start(&self) -> Stamp {
        self.start.stamp().unwrap_or(0)
    }

    /// Takes in an event that is about to be dropped, and returns its effect on the process.
    #[inline]
    pub fn absorb(&mut self, event: &Event<'_>) -> Option<Change> {
        let pages = |address, count: u64| extent(address, count.saturating_mul(PAGE_SIZE));
        match *event {
            Event::Call { op, object, second, site, resumed, stamp } => {
                self.call = Some(Call { op, object, second, site, resumed, stamp });
                let thread = self.place.thread;
                return match op.effect() {
                    _ if resumed => None,
                    Effect::Unlock => Some(Change::Unlock { thread, object }),
                    Effect::CondWait => Some(Change::Unlock { thread, object: second }),
                    Effect::Barrier => Some(Change::Arrive { thread, object }),
                    _ => None,
                };
            }
            Event::Return { error, stamp } => return self.start_node(error, stamp),
            Event::Worker { tid } => self.worker = Some(tid),
            Event::Open { address, pages: count, opening } => self.open.insert(pages(address, count)?, opening),
            Event::Close { address, pages: count } => self.open.remove(pages(address, count)?),
            Event::CloseAll {} => self.open.clear(),
            Event::Code { address, bytes } => {
                self.pieces += 1;
                self.code.insert((address, bytes.len()), (self.pieces, bytes.to_vec()));
            }
            _ => return change_of(event),
        }
        None
    }

    fn start_node(&mut self, error: u8, now: Stamp) -> Option<Change> {
        self.place.node = (self.place.node + 1) % NODE_NUMBERS;
        if let Event::ThreadStart { stamp, .. } = &mut self.start {
            *stamp = now;
        }
        let (Call { op, object, second, .. }, thread) = (self.call.take()?, self.place.thread);
        match op.effect() {
            effect @ (Effect::Lock | Effect::WriteLock | Effect::ReadLock) if effect.acquires(error) => {
                Some(Change::Lock { thread, object, shared: effect == Effect::ReadLock })
            }
            // A wait with a bad time limit never gave up the mutex that its call was taken to release.
            effect @ Effect::CondWait if effect.acquires(error) || i32::from(error) == libc::EINVAL => {
                Some(Change::Lock { thread, object: second, shared: false })
            }
            _ => None,
        }
    }

    /// Branches through the code then cannot be decoded, and the decoder says so.
    pub fn forget_code(&mut self) {
        self.code.clear();
    }

    /// The events that put the thread where it was at the horizon. `extra` go into its node.
    pub fn restate(&self, past: &Past, extra: impl Iterator<Item = Event<'static>>, mut emit: impl FnMut(&Event<'_>)) {
        let worker = self.worker.map(|tid| Event::Worker { tid });
        [self.start].into_iter().chain(worker).chain(extra).for_each(|event| emit(&event));
        let mut code: Vec<_> = self.code.iter().collect();
        code.sort_unstable_by_key(|(_, (order, _))| *order);
        code.into_iter().for_each(|(&(address, _), (_, bytes))| emit(&Event::Code { address, bytes }));
        if let Some(Call { op, object, second, site, resumed, stamp }) = self.call {
            // An arrival whose round is full must not be counted into the next.
            let spent = op.effect() == Effect::Barrier && !past.is_awaiting_others(self.place.thread, object);
            emit(&Event::Call { op, object, second, site, resumed: resumed || spent, stamp });
        }
        for (bytes, &opening) in self.open.iter() {
            emit(&Event::Open { address: bytes.start, pages: (bytes.end - bytes.start) / PAGE_SIZE, opening });
        }
    }
}

fn change_of(event: &Event<'_>) -> Option<Change> {
    Some(match *event {
        Event::Allocate { address, size, site, by_libc } => Change::Allocate { address, size, site, by_libc },
        Event::Resize { address, size } => Change::Resize { address, size },
        Event::Free { address, .. } => Change::Free { address },
        Event::Lent { address, length } => Change::Lend { address, length },
        Event::Map { address, length, kind, file, offset, site, .. } => Change::Map {
            address,
            length,
            mapping: Some(Mapping { kind, file, bias: offset.wrapping_sub(address), site }),
        },
        Event::Unmap { address, length, .. } => Change::Map { address, length, mapping: None },
        Event::ObjectInit { kind, address, value, .. } => {
            Change::Renew { object: address, barrier_count: (kind == ObjectKind::Barrier).then_some(value) }
        }
        Event::ObjectDestroy { address, .. } => Change::Renew { object: address, barrier_count: None },
        _ => return None,
    })
}
