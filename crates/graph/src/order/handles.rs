//! Finds the thread behind a `pthread_t`, which glibc reuses.

use inspector_format::Stamp;
use inspector_format::sync_op::Effect;
use rustc_hash::FxHashSet;

use crate::{Node, Thread};

/// Each handle, the stamp from which it meant a thread, and that thread's index; sorted.
#[derive(Debug)]
pub struct Handles(Vec<(u64, Stamp, u32)>);

impl Handles {
    pub fn new(threads: &[Thread], nodes: &[Node], has_aged: bool) -> Self {
        let born = |(thread, index): (&Thread, u32)| (thread.handle, nodes[thread.nodes.first.0 as usize].start, index);
        let mut handles: Vec<_> = threads.iter().zip(0..).map(born).collect();
        if has_aged {
            // A thread whose creation has aged out has had its handle all along.
            let creations = nodes.iter().filter_map(|node| node.call).filter(|call| call.op.effect() == Effect::Create);
            let created: FxHashSet<_> = creations.map(|call| call.object).collect();
            let older = handles.iter_mut().zip(threads).filter(|(_, thread)| !created.contains(&thread.number.into()));
            older.for_each(|(handle, _)| handle.1 = 0);
        }
        // A thread can be joined as soon as its creation returns, which may be before it starts.
        for pair in nodes.windows(2) {
            if let Some(call) = pair[0].call.filter(|call| call.op.effect() == Effect::Create && call.error == Some(0))
                && let Ok(index) = threads.binary_search_by_key(&call.object, |thread| thread.number.into())
            {
                handles[index].1 = handles[index].1.min(pair[1].start);
            }
        }
        handles.sort_unstable();
        Self(handles)
    }

    /// The index of the thread that had `handle` at `stamp`.
    pub fn thread(&self, handle: u64, stamp: Stamp) -> Option<u32> {
        let after = self.0.partition_point(|&(other, born, _)| (other, born) <= (handle, stamp));
        self.0[..after].last().filter(|entry| entry.0 == handle).map(|entry| entry.2)
    }
}
