//! Joins page-fault samples to nodes. Each is one access that certainly happened, with its instruction and address.

use inspector_format::container::Recording;
use inspector_format::note::BranchSource;
use inspector_format::perf::{Purpose, RecordKind, Records, Scope, TimeConversion};
use inspector_format::{STAMP_SHIFT, Stamp};
use rustc_hash::FxHashMap;

use crate::error::within;
use crate::{BuildError, Graph, NodeId, Place, Workers, limits};

/// A fault this close after the instruction's start is the fetch of the instruction itself.
const LONGEST_INSTRUCTION: u64 = 15;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fault {
    pub node: NodeId,
    pub stamp: Stamp,
    /// `None` if the sample is of the software tracer's copy of the instruction.
    pub instruction: Option<u64>,
    pub address: u64,
}

#[derive(Debug)]
pub struct Faults {
    pub scope: Scope,
    /// By node, then time.
    pub samples: Vec<Fault>,
    /// Records of any kind that did not fit in the kernel's buffers.
    pub lost: u64,
    /// For each address, its index among the symbols' locations, unless two modules have held it.
    locations: FxHashMap<u64, Option<usize>>,
}

impl Faults {
    /// `None` if the recording has no samples. Adds any damage to the graph's.
    pub(crate) fn read(recording: &Recording, graph: &mut Graph) -> Result<Option<Self>, BuildError> {
        let Some(perf) = recording.perf.as_ref().filter(|perf| perf.setup.has(Purpose::Faults)) else {
            return Ok(None);
        };
        let Some(time) = TimeConversion::of(&recording.clock, &perf.setup) else { return Ok(None) };
        let mut faults =
            Self { scope: perf.setup.scope, samples: Vec::new(), lost: 0, locations: FxHashMap::default() };
        for (index, location) in graph.symbols.locations().iter().enumerate() {
            faults.locations.entry(location.address).and_modify(|known| *known = None).or_insert(Some(index));
        }
        let (workers, tracing, mut damage) = (Workers::of(graph), graph.process.tracing, Vec::new());
        let is_translated = tracing.branches == BranchSource::Soft || tracing.writes || tracing.reads;
        for chunk in perf.records.values().flatten() {
            let bytes = recording.read(chunk).inspect_err(|&error| damage.push(error)).unwrap_or_default();
            for record in Records(&bytes).flat_map(|record| record.inspect_err(|_| damage.push(chunk.malformed()))) {
                let stamp = time.tsc(record.origin.time) >> STAMP_SHIFT;
                match record.kind {
                    RecordKind::Fault { ip, address } if address.wrapping_sub(ip) >= LONGEST_INSTRUCTION => {
                        // In a call, only glibc's code for the call runs.
                        let node =
                            workers.node_at(record.origin.tid, stamp).filter(|&node| stamp <= graph.node(node).end);
                        let instruction = Some(ip).filter(|ip| !is_translated || faults.locations.contains_key(ip));
                        faults.samples.extend(node.map(|node| Fault { node, stamp, instruction, address }));
                    }
                    RecordKind::Lost { count } => faults.lost = faults.lost.saturating_add(count),
                    _ => {}
                }
            }
            within(faults.samples.len(), limits::ACCESSES, "the number of page-fault samples")?;
        }
        faults.samples.sort_unstable_by_key(|fault| (fault.node, fault.stamp));
        // An access that the runtime traps faults again when it is repeated.
        faults.samples.dedup_by_key(|fault| (fault.node, fault.instruction, fault.address));
        graph.damage.extend(damage);
        Ok(Some(faults))
    }

    pub fn of_node(&self, node: NodeId) -> &[Fault] {
        let rest = &self.samples[self.samples.partition_point(|fault| fault.node < node)..];
        &rest[..rest.partition_point(|fault| fault.node == node)]
    }

    /// Where a sample's instruction is in the source.
    pub fn place(&self, graph: &Graph, instruction: u64) -> Place {
        let location = self.locations.get(&instruction).and_then(|&index| graph.symbols.locations().get(index?));
        let unknown = Place { address: instruction, ..Place::default() };
        location.map_or(unknown, |location| graph.describe(location, location.frames.first()))
    }
}
