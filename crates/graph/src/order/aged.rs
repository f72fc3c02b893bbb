//! Finds the acquires whose releases may have aged out of a ring.

use inspector_format::sync_op::Effect;
use rustc_hash::FxHashSet;

use crate::{Call, NodeId};

/// Sees the releases and acquires of a recording whose start has aged out, in the order of time.
#[derive(Default)]
pub struct Aged {
    /// The objects that were initialised since the horizon, so that they have no earlier release.
    renewed: FxHashSet<u64>,
    /// The locks that were released exclusively since the horizon.
    released: FxHashSet<u64>,
    /// Each thread and semaphore for which the earlier posts have been accounted for.
    taken: FxHashSet<(u32, u64)>,
    pub acquires: Vec<NodeId>,
}

impl Aged {
    pub fn renew(&mut self, object: u64) {
        self.renewed.insert(object);
    }

    pub fn release(&mut self, lock: u64) {
        self.released.insert(lock);
    }

    /// Whether `call` may have acquired a release that is gone. `began_before` says whether the call itself began
    /// before the horizon, and `joined` whether the thread that it joins is known.
    pub fn lacks_release(&mut self, thread: u32, call: &Call, began_before: bool, joined: bool) -> bool {
        let is_old = |lock| !self.renewed.contains(&lock) && !self.released.contains(&lock);
        match call.op.effect() {
            Effect::Lock | Effect::ReadLock | Effect::WriteLock => is_old(call.object),
            Effect::CondWait => began_before || is_old(call.second),
            Effect::AwaitNotify | Effect::Barrier => began_before,
            Effect::Take => !self.renewed.contains(&call.object) && self.taken.insert((thread, call.object)),
            Effect::Join => !joined,
            Effect::Unlock | Effect::Notify | Effect::Post | Effect::Create => false,
        }
    }
}
