//! Reads the trace in a perf.data file. Each thread is one node.

pub mod layout;
mod tasks;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::PathBuf;

use inspector_format::perf::{TimeConversion, aux_flags};
use rustc_hash::FxHashMap;

use self::layout::{AccessSample, Layout, kind};
use self::tasks::Tasks;
use super::{Buffer, Label, Space, Timing, Trace};

/// The kind of AUXTRACE_INFO that describes Intel PT.
pub const INTEL_PT: u32 = 1;

/// The bit of the event's `config` that asks for TSC packets.
pub const CONFIG_TSC: u64 = 1 << 10;

/// Stands for no thread, and no processor.
pub const NONE: u32 = u32::MAX;

/// The message reads well after the file's name and a colon.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    NoTrace,
    Compressed,
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::NoTrace => "this perf.data file has no Intel PT trace; make one with `perf record -e intel_pt//u`",
            Self::Compressed => "this perf.data file is compressed; record it without `-z`",
        })
    }
}

impl std::error::Error for Error {}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Thread {
    pub pid: Option<u32>,
    /// `None` for what no record gives to a thread.
    pub tid: Option<u32>,
    pub name: Vec<u8>,
}

#[derive(Debug)]
pub struct PerfFile {
    /// A label's node is an index into `threads`.
    pub trace: Trace,
    /// In the order that they first ran.
    pub threads: Vec<Thread>,
    pub conversion: TimeConversion,
    pub is_truncated: bool,
    /// Without these, a stretch may have gone to the wrong thread or the wrong code.
    pub lost_records: u64,
    /// A file with these need not have a trace.
    pub samples: Vec<AccessSample>,
}

impl PerfFile {
    /// A binary that has moved may be in one of `folders`.
    pub fn read(bytes: &[u8], folders: &[PathBuf]) -> Result<Self, Error> {
        let layout = Layout::read(bytes);
        if layout.records.iter().any(|record| kind::COMPRESSED.contains(&record.kind)) {
            return Err(Error::Compressed);
        }
        let info = layout.records.iter().find(|it| it.kind == kind::AUXTRACE_INFO && it.body.u32(0) == INTEL_PT);
        let samples: Vec<_> = layout.access_samples().collect();
        let info = info.map(|info| info.body).or(samples.first().map(|_| Default::default())).ok_or(Error::NoTrace)?;
        let [pmu, shift, multiplier, zero, _, _, _, _, is_snapshot, _, _, _, numerator, denominator, _, bus_ratio] =
            std::array::from_fn(|index| info.u64(8 + 8 * index));
        let config = layout.attributes.iter().find(|it| u64::from(it.u32(0)) == pmu).map_or(0, |it| it.u64(8));
        let timing = Timing::new(config, (numerator as u32, denominator as u32), bus_ratio as u32);
        let conversion = TimeConversion { shift: shift.min(63) as u32, multiplier, zero };
        let is_timed = config & CONFIG_TSC != 0 && multiplier != 0;

        let tasks = Tasks::read(&layout, |time| if is_timed { conversion.tsc(time) } else { 0 }, folders);
        let spaces = tasks.mappings.into_iter().enumerate();
        let (numbers, spaces): (FxHashMap<_, _>, Vec<_>) =
            spaces.map(|(index, (process, mappings))| ((process, index as u32), Space::new(mappings))).unzip();
        let (mut trace, mut tids) = (Trace::default(), FxHashMap::<Option<u32>, u32>::default());
        for buffer in buffers(&layout, is_snapshot != 0) {
            trace.split(buffer, timing, &tasks.schedule, |tid, time| {
                let process = tid.map(|tid| tasks.processes.get(&tid).copied().unwrap_or(tid));
                let space = process.and_then(|process| numbers.get(&process).copied()).unwrap_or(NONE);
                let (mappings, until) = spaces.get(space as usize).map_or((0, u64::MAX), |it| it.shown_at(time));
                let unused = tids.len() as u32;
                (Label { node: Some(*tids.entry(tid).or_insert(unused)), space, mappings, time }, until)
            });
        }
        trace.spaces = spaces;
        let thread = |tid: Option<u32>| Thread {
            pid: tid.and_then(|tid| tasks.processes.get(&tid).copied()),
            tid,
            name: tid.and_then(|tid| tasks.names.get(&tid)).map_or(Vec::new(), |name| name.to_vec()),
        };
        let threads = number_by_start(&mut trace, &tids).into_iter().map(thread).collect();
        Ok(Self {
            trace,
            threads,
            conversion,
            is_truncated: layout.is_truncated,
            lost_records: tasks.lost_records,
            samples,
        })
    }
}

/// Renumbers the nodes, which `tids` gave out, and lists the thread of each.
fn number_by_start(trace: &mut Trace, tids: &FxHashMap<Option<u32>, u32>) -> Vec<Option<u32>> {
    let mut starts = vec![u64::MAX; tids.len()];
    for Label { node, time, .. } in trace.pieces.iter().map(|piece| piece.label) {
        node.into_iter().for_each(|node| starts[node as usize] = time.min(starts[node as usize]));
    }
    let order: BTreeSet<_> = tids.iter().map(|(&tid, &node)| (starts[node as usize], node, tid)).collect();
    let numbers: FxHashMap<_, _> = order.iter().map(|&(_, node, _)| node).zip(0..).collect();
    trace.pieces.iter_mut().for_each(|piece| piece.label.node = piece.label.node.map(|node| numbers[&node]));
    order.into_iter().map(|(.., tid)| tid).collect()
}

fn buffers(layout: &Layout<'_>, is_snapshot: bool) -> impl Iterator<Item = Buffer> {
    const PADDING: u64 = 8;
    let known = |number: u32| (number != NONE).then_some(number);
    // Where the kernel found a buffer full: the processor or else the thread, and the offset.
    let mut stops = BTreeSet::new();
    for record in layout.records.iter().filter(|it| it.kind == kind::AUX && it.body.u64(16) & aux_flags::TRUNCATED != 0)
    {
        let (origin, end) = (layout.origin(record), record.body.u64(0).saturating_add(record.body.u64(8)));
        stops.extend([((origin.processor, None), end), ((None, origin.task.map(|(_, tid)| tid)), end)]);
    }
    // With the offset at which each ends so far.
    let mut buffers = BTreeMap::<u32, (Buffer, Option<u64>)>::new();
    for record in layout.records.iter().filter(|record| record.kind == kind::AUXTRACE) {
        let (mut offset, mut rest, body) = (record.body.u64(8), record.payload, record.body);
        let (buffer, end) = buffers.entry(body.u32(24)).or_default();
        (buffer.reference, buffer.task, buffer.processor) = (body.u64(16), known(body.u32(28)), known(body.u32(32)));
        let padding = end.map_or(Some(0), |end| end.checked_sub(offset).filter(|&it| it < PADDING && !is_snapshot));
        if let Some((last, padding)) = buffer.parts.last_mut().zip(padding) {
            last.truncate(last.len().saturating_sub(padding as usize));
        }
        buffer.append(&[], padding.is_none());
        let (owner, last) = (
            (buffer.processor, buffer.task.filter(|_| buffer.processor.is_none())),
            offset.saturating_add(rest.len() as u64),
        );
        for &(_, stop) in stops.range((owner, offset)..=(owner, last)).filter(|&&(_, stop)| stop > body.u64(8)) {
            let (before, after) = rest.split_at((stop - offset) as usize);
            buffer.append(before, false);
            buffer.append(&[], true);
            (offset, rest) = (stop, after);
        }
        buffer.append(rest, false);
        *end = Some(last);
    }
    buffers.into_values().map(|(buffer, _)| buffer)
}
