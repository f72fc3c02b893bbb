//! Which locks a thread holds, and when it had to wait for one.

use inspector_format::sync_op::Effect;

use crate::{Call, Graph, NodeId};

impl Call {
    /// Whether it asks for a lock, with success or not.
    pub fn is_locking(&self) -> bool {
        matches!(self.op.effect(), Effect::Lock | Effect::ReadLock | Effect::WriteLock)
    }

    /// Whether it returned with a lock held.
    pub fn takes_lock(&self) -> bool {
        (self.is_locking() || self.op.effect() == Effect::CondWait) && self.acquires()
    }

    /// One that never returned is taken to have released: a release takes effect before the return.
    #[inline]
    pub(crate) fn releases(&self) -> bool {
        !self.resumed && self.op.effect().releases(self.error.unwrap_or(0))
    }

    #[inline]
    pub(crate) fn acquires(&self) -> bool {
        self.error.is_some_and(|error| self.op.effect().acquires(error))
    }
}

impl Graph {
    /// Applies the call that ends `node` to the locks that its thread holds, and returns the hold that this ends. A hold
    /// is the lock's address, and the node that ends in taking it. The oldest is first.
    pub fn update_holds(&self, node: NodeId, held: &mut Vec<(u64, NodeId)>) -> Option<(u64, NodeId)> {
        let call = self.node(node).call?;
        let is_wait = call.op.effect() == Effect::CondWait;
        let lock = if is_wait { call.second } else { call.object };
        let releases = (is_wait || call.op.effect() == Effect::Unlock) && call.releases();
        let hold = releases.then(|| held.iter().rposition(|&(address, _)| address == lock)).flatten();
        let ended = hold.map(|hold| held.remove(hold));
        held.extend(call.takes_lock().then_some((lock, node)));
        ended
    }

    /// By node, whether it starts by taking a lock that was released only after its thread had asked for it.
    pub fn kept_waiting(&self) -> Vec<bool> {
        let mut kept_waiting = vec![false; self.nodes().len()];
        for &acquire in self.acquires() {
            if let Some(asked) = self.predecessor(acquire.to).map(|caller| self.node(caller))
                && asked.call.is_some_and(|call| call.is_locking())
            {
                kept_waiting[acquire.to.0 as usize] |=
                    self.edges_of(acquire).any(|edge| self.node(edge.from).end > asked.end);
            }
        }
        kept_waiting
    }
}
