//! A perf.data file with a recording's branches, page faults and mappings, as if one ordinary process had made them.

mod records;

use std::io::{self, Write};

use inspector_format::container::Recording;
use inspector_format::perf::{Scope, Setup, TimeConversion, TraceSetup};
use inspector_format::{PAGE_SIZE, STAMP_SHIFT};
use inspector_graph::text::base_name;
use inspector_graph::{Graph, NodeId};
use inspector_pt::decode::perf_file::layout::{MAGIC, kind};
use inspector_pt::decode::perf_file::{CONFIG_TSC, INTEL_PT, NONE};
use inspector_pt::decode::{Mapping, PSB, Piece, Trace, VDSO};
use rustc_hash::{FxHashMap, FxHashSet};

use self::records::{FAULTS, Origin, Records, TRACE, attribute, pair, words};
use crate::branches::time_conversion;

const HEADER_BYTES: u64 = 104;
const SOFTWARE_PMU: u32 = 1;
const PAGE_FAULTS: u64 = 2;
/// The software tracer poses as a processor's unit with a number that the kernel might have given it.
const TRACER_PMU: u32 = 8;
const CONFIG_BRANCHES: u64 = 1 | 1 << 13;
const OVERFLOW: [u8; 2] = [0x02, 0xf3];
const TSC: u64 = 0x19;
/// Above any that the kernel gives out.
const FIRST_SPARE_TID: u32 = 1 << 22;

pub struct PerfData<'a> {
    recording: &'a Recording,
    graph: &'a Graph,
    trace: &'a Trace,
    conversion: TimeConversion,
    /// By thread index. No two are the same.
    tids: Vec<u32>,
}

impl<'a> PerfData<'a> {
    /// `trace` is all that [`crate::branches::load`] gives. `None` if the recording has nothing for perf.
    pub fn new(recording: &'a Recording, graph: &'a Graph, trace: &'a Trace) -> Option<Self> {
        let own_clock = Setup { scope: Scope::Tasks, epoch: 1_000_000_000, attributes: Vec::new(), trace: None };
        let conversion = time_conversion(recording).or_else(|| TimeConversion::of(&recording.clock, &own_clock));
        let conversion = conversion.unwrap_or(TimeConversion { shift: 0, multiplier: 1, zero: 0 });
        let mut taken = FxHashSet::default();
        let tids = graph.threads().iter().zip(FIRST_SPARE_TID + 1..);
        let tids = tids.map(|(thread, spare)| if taken.insert(thread.tid) { thread.tid } else { spare }).collect();
        let data = Self { recording, graph, trace, conversion, tids };
        (data.has_faults() || data.has_trace()).then_some(data)
    }

    fn has_faults(&self) -> bool {
        self.graph.faults.is_some()
    }

    fn has_trace(&self) -> bool {
        self.streams().next().is_some()
    }

    /// The pieces of each stream that has packets.
    fn streams(&self) -> impl Iterator<Item = &'a [Piece]> {
        self.trace.pieces.chunk_by(|one, next| one.stream == next.stream).filter(|pieces| !pieces[0].bytes.is_empty())
    }

    fn processor(&self, piece: &Piece) -> Option<u32> {
        self.trace.streams[piece.stream as usize].processor
    }

    /// What is no node's is mostly a worker between two threads, so it goes to a thread that is made up.
    fn origin(&self, node: Option<u32>, time: u64, processor: u32) -> Origin {
        let tid = node.map(|node| self.tids[self.graph.node(NodeId(node)).thread as usize]);
        Origin { pid: self.graph.process.pid, tid: tid.unwrap_or(FIRST_SPARE_TID), time, processor }
    }

    pub fn write(&self, output: &mut impl Write) -> io::Result<()> {
        let per_processor = self.streams().any(|pieces| self.processor(&pieces[0]).is_some());
        let soft = TraceSetup { pmu_type: TRACER_PMU, config: CONFIG_BRANCHES | CONFIG_TSC, ..TraceSetup::default() };
        let setup = self.recording.perf.as_ref().and_then(|perf| perf.setup.trace).filter(|_| per_processor);
        let setup = setup.unwrap_or(soft);
        let events = [
            self.has_trace().then_some((TRACE, setup.pmu_type, setup.config)),
            self.has_faults().then_some((FAULTS, SOFTWARE_PMU, PAGE_FAULTS)),
        ];
        let events: Vec<_> = events.into_iter().flatten().collect();

        let mut records = Records { bytes: Vec::new(), id: events[0].0 };
        if self.has_trace() {
            records.push(kind::AUXTRACE_INFO, 0, &self.trace_info(setup, per_processor));
        }
        self.add_names(&mut records);
        self.add_mappings(&mut records);
        self.add_switches(&mut records);
        self.add_faults(&mut records);
        let mut trace_bytes = 0;
        self.each_trace_part(|part| {
            trace_bytes += part.len() as u64;
            Ok(())
        })?;

        let ids = words(&events.iter().map(|&(id, ..)| id).collect::<Vec<_>>());
        let entry = |(&(id, pmu, config), ids_at)| [attribute(id, pmu, config), words(&[ids_at, 8])].concat();
        let entries: Vec<_> = events.iter().zip((HEADER_BYTES..).step_by(8)).map(entry).collect();
        let (entry_bytes, entries) = (entries[0].len() as u64, entries.concat());
        let (entries_at, entries_bytes) = (HEADER_BYTES + ids.len() as u64, entries.len() as u64);
        let data = [entries_at + entries_bytes, records.bytes.len() as u64 + trace_bytes];
        let header = [words(&[HEADER_BYTES, entry_bytes, entries_at, entries_bytes]), words(&data), words(&[0; 6])];
        [MAGIC, &header.concat()[..], &ids, &entries, &records.bytes].iter().try_for_each(|it| output.write_all(it))?;
        self.each_trace_part(|part| output.write_all(part))
    }

    fn trace_info(&self, setup: TraceSetup, per_processor: bool) -> Vec<u8> {
        // Where an event's configuration says that returns are not compressed, and asks for MTC and CYC packets.
        const CONFIG_BITS: [u64; 4] = [1 << 11, 1 << 9, 0xf << 14, 1 << 1];
        const SWITCHES_OF_EACH_PROCESSOR: u64 = 3;
        let [whole_returns, crystal, crystal_period, cycles] = CONFIG_BITS;
        let (TimeConversion { shift, multiplier, zero }, ratio) = (self.conversion, setup.tsc_art_ratio);
        let switches = if per_processor { SWITCHES_OF_EACH_PROCESSOR } else { 0 };
        let parts: [&[u64]; 3] = [
            &[INTEL_PT.into(), setup.pmu_type.into(), shift.into(), multiplier, zero, 1],
            &[CONFIG_TSC, whole_returns, switches, 0, per_processor.into(), crystal, crystal_period],
            &[ratio.0.into(), ratio.1.into(), cycles, setup.max_nonturbo_ratio.into(), 0],
        ];
        words(&parts.concat())
    }

    fn add_names(&self, records: &mut Records) {
        let process = &self.graph.process;
        for thread in self.graph.threads() {
            let name = process.thread_names.get(&thread.number).map_or(base_name(&process.program), String::as_str);
            records.name(self.origin(Some(thread.nodes.first.0), 0, 0), name);
        }
    }

    /// Each is dated as early as it can be without hiding other code.
    fn add_mappings(&self, records: &mut Records) {
        let (space, pid) = (&self.trace.spaces[0], self.graph.process.pid);
        let ((mut shown, mut until), mut time) = (space.shown_at(0), 0);
        for (index, mapping @ Mapping { addresses, .. }) in space.mappings.iter().enumerate() {
            if index == shown as usize {
                (time, (shown, until)) = (self.conversion.time(until), space.shown_at(until));
            }
            let origin = Origin { pid, tid: pid, time, processor: 0 };
            let whole =
                |start: u64| [start, (addresses.end - start).saturating_add(PAGE_SIZE - 1) & !(PAGE_SIZE - 1), 0];
            let Some(binary) = mapping.binary() else {
                records.mapping(origin, whole(addresses.start & !(PAGE_SIZE - 1)), VDSO.as_bytes(), &[]);
                continue;
            };
            let path = binary.found_at().and_then(|path| std::path::absolute(path).ok());
            let path = path.as_ref().unwrap_or(&binary.path).as_os_str().as_encoded_bytes();
            let segments = binary.segments().iter().map(|segment| {
                let before = segment.memory_offset.min(segment.file_offset) % PAGE_SIZE;
                let length = (before + segment.bytes.len() as u64).next_multiple_of(PAGE_SIZE);
                [addresses.start.wrapping_add(segment.memory_offset - before), length, segment.file_offset - before]
            });
            for place in segments.chain(binary.segments().is_empty().then(|| whole(addresses.start))) {
                records.mapping(origin, place, path, &binary.build_id);
            }
        }
    }

    fn add_switches(&self, records: &mut Records) {
        let mut running = FxHashMap::default();
        for piece in self.streams().flatten().filter(|piece| piece.label.time != 0) {
            let Some(processor) = self.processor(piece) else { continue };
            let time = self.conversion.time(piece.label.time).saturating_sub(1);
            let to = self.origin(piece.label.node, time, processor);
            let from =
                running.insert(processor, to).map_or(Origin { pid: 0, tid: 0, ..to }, |from| Origin { time, ..from });
            if from.tid != to.tid {
                records.switch(from, to);
            }
        }
    }

    fn add_faults(&self, records: &mut Records) {
        for fault in self.graph.faults.iter().flat_map(|faults| &faults.samples) {
            let origin = self.origin(Some(fault.node.0), self.conversion.time(fault.stamp << STAMP_SHIFT), 0);
            records.fault(origin, fault.instruction.unwrap_or(0), fault.address);
        }
    }

    /// Gives `write` an AUXTRACE record and its packets for each stream.
    fn each_trace_part(&self, mut write: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        let mut ends = FxHashMap::<u32, u64>::default();
        for (number, pieces) in (0..).zip(self.streams()) {
            let (processor, Piece { stream, label, .. }) = (self.processor(&pieces[0]), &pieces[0]);
            let bytes = &self.trace.streams[*stream as usize].bytes;
            let queue = processor.unwrap_or(number);
            // perf joins the parts of a buffer, so it must be told that packets are missing between them.
            let mut extras = Vec::from_iter(ends.contains_key(&queue).then(|| (0, OVERFLOW.to_vec())));
            // The software tracer's packets have no times of their own.
            let timed = pieces.chunk_by(|one, next| one.label.time == next.label.time).filter(|_| processor.is_none());
            extras.extend(timed.map(|run| (run[0].bytes.start.max(PSB.len()), words(&[run[0].label.time << 8 | TSC]))));
            let size = bytes.len() + extras.iter().map(|(_, extra)| extra.len()).sum::<usize>();
            let (padded, end) = (size.next_multiple_of(8), ends.entry(queue).or_default());

            let tid = if processor.is_some() { self.graph.process.pid } else { self.origin(label.node, 0, 0).tid };
            let reference = pieces[pieces.len() - 1].label.time;
            let mut header = Records { bytes: Vec::new(), id: TRACE };
            let body = [padded as u64, *end, reference, pair(queue, tid), processor.unwrap_or(NONE).into()];
            header.push(kind::AUXTRACE, 0, &words(&body));
            write(&header.bytes)?;
            *end += padded as u64 + PAGE_SIZE;
            let mut done = 0;
            for (offset, extra) in extras {
                write(&bytes[std::mem::replace(&mut done, offset)..offset])?;
                write(&extra)?;
            }
            write(&bytes[done..])?;
            write(&[0; 8][..padded - size])?;
        }
        Ok(())
    }
}
