//! What the threads were waiting for when the recording ended, and whether they waited for each other.

use inspector_format::sync_op::{Effect, SyncOp};

use crate::{Call, Graph, NodeId};

/// A call that never returned.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Wait {
    /// The node that ends in the call.
    pub node: NodeId,
    pub call: Call,
    /// For a lock, the node with which each hold on it began. For a join, the last node of the joined thread.
    pub blockers: Vec<NodeId>,
}

/// Enough to explain a wait, when thousands of readers hold the lock.
const MOST_BLOCKERS: usize = 64;

impl Wait {
    /// Those that can keep it waiting for ever. A call that only tries, or that has a time limit, returns by itself.
    fn lasting_blockers(&self) -> &[NodeId] {
        use SyncOp::*;
        let is_patient =
            matches!(self.call.op, Join | MutexLock | ReadLock | WriteLock | SpinLock | FileLock | FutexLockPi);
        if is_patient { &self.blockers } else { &[] }
    }
}

impl Graph {
    /// By rising thread number.
    pub fn waits(&self) -> Vec<Wait> {
        let wait_in = |node: NodeId| {
            let call = self.node(node).call?;
            let blockers = match call.op.effect() {
                Effect::Lock | Effect::ReadLock | Effect::WriteLock => {
                    let shares = |node| match self.starting_call(node) {
                        Some(call) => call.op.effect() == Effect::ReadLock,
                        None => self.cut.holds.iter().any(|hold| hold.object == call.object && hold.shared),
                    };
                    let is_recursive = matches!(call.op, SyncOp::FileLock | SyncOp::FileTryLock)
                        || self.order.recursive_locks.contains(&call.object);
                    let reenters = |hold| is_recursive && self.node(hold).thread == self.node(node).thread;
                    let blocks =
                        |&hold: &NodeId| !(reenters(hold) || call.op.effect() == Effect::ReadLock && shares(hold));
                    let holds = self.order.holds.get(&call.object).into_iter().flatten();
                    holds.take(MOST_BLOCKERS).copied().filter(blocks).collect()
                }
                Effect::Join => self.joined_thread(node).map(|thread| thread.nodes.last).into_iter().collect(),
                Effect::CondWait | Effect::AwaitNotify | Effect::Take | Effect::Barrier => Vec::new(),
                Effect::Unlock | Effect::Notify | Effect::Post | Effect::Create => return None,
            };
            Some(Wait { node, call, blockers })
        };
        self.threads().iter().filter_map(|thread| wait_in(thread.nodes.last)).collect()
    }

    /// Rings of `waits`, as indices: each is blocked by the thread of the next, and the last by that of the first.
    /// No wait is in two rings.
    pub fn wait_cycles(&self, waits: &[Wait]) -> Vec<Vec<usize>> {
        #[derive(Clone, Copy, PartialEq)]
        enum Visit {
            Never,
            OnPath(usize),
            Done,
        }
        let thread = |node: NodeId| self.node(node).thread;
        let mut visits = vec![Visit::Never; waits.len()];
        let mut cycles = Vec::new();
        for root in 0..waits.len() {
            if visits[root] != Visit::Never {
                continue;
            }
            visits[root] = Visit::OnPath(0);
            let mut path = vec![(root, waits[root].lasting_blockers().iter())];
            while let Some((current, blockers)) = path.last_mut() {
                let Some(&blocker) = blockers.next() else {
                    visits[*current] = Visit::Done;
                    path.pop();
                    continue;
                };
                let Ok(next) = waits.binary_search_by_key(&thread(blocker), |wait| thread(wait.node)) else { continue };
                match visits[next] {
                    Visit::Never => {
                        visits[next] = Visit::OnPath(path.len());
                        path.push((next, waits[next].lasting_blockers().iter()));
                    }
                    Visit::OnPath(depth) => {
                        let cycle: Vec<usize> = path.drain(depth..).map(|(wait, _)| wait).collect();
                        cycle.iter().for_each(|&wait| visits[wait] = Visit::Done);
                        cycles.push(cycle);
                    }
                    Visit::Done => {}
                }
            }
        }
        cycles
    }
}
