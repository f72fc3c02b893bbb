//! When glibc was using the bytes of synchronisation objects, going by the calls.

use std::collections::BTreeMap;
use std::ops::Range;

use inspector_format::Stamp;
use inspector_format::sync_op::{Effect, ObjectKind};
use inspector_graph::Graph;

use crate::bytes::{LINE_BYTES, line_bits};

const LARGEST_OBJECT: u64 = ObjectKind::RwLock.size();

/// From an object's first call to its last.
struct Use {
    first: Stamp,
    last_call: Stamp,
    end: Stamp,
}

/// The objects in some bytes, by address and size.
pub struct SyncObjects(BTreeMap<(u64, u64), Use>);

impl SyncObjects {
    pub fn within(graph: &Graph, bytes: &Range<u64>) -> Self {
        let mut objects = BTreeMap::new();
        let near = bytes.start.saturating_sub(LARGEST_OBJECT)..bytes.end;
        for (index, node) in graph.nodes().iter().enumerate() {
            let Some(call) = node.call else { continue };
            let mutex = (call.op.effect() == Effect::CondWait).then_some((call.second, ObjectKind::Mutex));
            let used = call.op.object_kind().map(|kind| (call.object, kind)).into_iter().chain(mutex);
            for (address, kind) in used.filter(|(address, _)| near.contains(address)) {
                let goes_on = call.error.is_none() || call.takes_lock();
                let end = if goes_on { Stamp::MAX } else { graph.nodes().get(index + 1).map_or(0, |next| next.end) };
                let this = Use { first: node.end, last_call: node.end, end };
                let known = objects.entry((address, kind.size())).or_insert(this);
                known.first = known.first.min(node.end);
                if node.end > known.last_call || call.error.is_none() {
                    (known.last_call, known.end) = (if call.error.is_none() { Stamp::MAX } else { node.end }, end);
                }
            }
        }
        Self(objects)
    }

    /// The bytes of the line at `line` that glibc may have changed `during` this time.
    pub fn busy_bits(&self, line: u64, during: Range<Stamp>) -> u64 {
        let near = self.0.range((line.saturating_sub(LARGEST_OBJECT), 0)..(line + LINE_BYTES, 0));
        near.filter(|(_, used)| used.first <= during.end && used.end > during.start)
            .fold(0, |bits, (&(address, size), _)| bits | line_bits(&(address..address.saturating_add(size)), line))
    }
}
