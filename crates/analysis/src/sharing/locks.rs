//! Counts how often, and for how long, threads waited for each lock.

use std::collections::BTreeSet;

use inspector_format::SiteId;
use inspector_format::event::INTERRUPTED;
use inspector_graph::Graph;
use rustc_hash::FxHashMap;

use crate::objects::{Object, Objects};
use crate::timeline::{Boundary, Segment};

const EBUSY: u8 = 16;
const ETIMEDOUT: u8 = 110;

#[derive(Debug, Default)]
pub struct Lock {
    pub attempts: u64,
    pub contended: u64,
    /// In the units of a stamp.
    pub waited: u64,
    /// By index.
    pub threads: BTreeSet<u32>,
    /// The longest wait, where it was, and what the lock was then.
    pub worst: Option<(u64, SiteId, Object)>,
}

pub struct Locks<'a> {
    graph: &'a Graph,
    /// By node.
    was_kept_waiting: Vec<bool>,
    /// By address.
    pub locks: FxHashMap<u64, Lock>,
}

impl<'a> Locks<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        Self { graph, was_kept_waiting: graph.kept_waiting(), locks: FxHashMap::default() }
    }

    pub fn add(&mut self, segment: &Segment<'_>, objects: &Objects<'_>) {
        let Some(caller) = self.graph.predecessor(segment.node).filter(|_| segment.boundary == Boundary::Return) else {
            return;
        };
        let caller = self.graph.node(caller);
        let Some(call) = caller.call.filter(|call| call.is_locking() && call.error != Some(INTERRUPTED)) else {
            return;
        };
        let lock = self.locks.entry(call.object).or_default();
        lock.attempts += 1;
        lock.threads.insert(segment.thread);
        if self.was_kept_waiting[segment.node.0 as usize] || matches!(call.error, Some(EBUSY | ETIMEDOUT)) {
            let waited = segment.end.saturating_sub(caller.end);
            (lock.contended, lock.waited) = (lock.contended + 1, lock.waited.saturating_add(waited));
            if lock.worst.is_none_or(|(worst, ..)| waited > worst) {
                lock.worst = Some((waited, call.site, objects.at(call.object)));
            }
        }
    }
}
