//! Finds the places of a processor's samples in its trace. This has only run on made-up recordings.
//!
//! A sample names its instruction, and the time of the interrupt that followed. That fixes its place only if the
//! instruction ran just once shortly before. Any other sample stands for its own access, and nothing is replayed from it.

use std::ops::Range;

use inspector_format::container::Recording;
use inspector_format::perf::{RecordKind, Records, TimeConversion};
use inspector_graph::Workers;
use inspector_pt::decode::{Decoder, Run, Turn, Visitor};
use rustc_hash::FxHashMap;

use crate::Error;
use crate::plan::{Kind, MOST_MARKS, Mark, Plan, Sample, stamp};

/// The most cycles from an access to the time of its sample.
const LONGEST_DELAY: u64 = 1 << 18;
/// Where the kernel puts each register among those that are sampled.
const PLACES: [usize; 16] = [0, 2, 3, 1, 7, 6, 4, 5, 8, 9, 10, 11, 12, 13, 14, 15];

struct Taken {
    sample: Sample,
    address: u64,
    cycles: u64,
}

/// How often each instruction of a piece ran.
#[derive(Default)]
struct Census {
    runs: FxHashMap<u64, u32>,
    has_gap: bool,
}

impl Visitor for Census {
    fn run(&mut self, run: Run<'_>) {
        run.addresses().for_each(|address| *self.runs.entry(address).or_default() += 1);
    }

    fn turn(&mut self, turn: Turn) {
        self.has_gap |= matches!(turn, Turn::Gap(_));
    }
}

/// By node.
fn read(plan: &Plan<'_>, recording: &Recording) -> Result<FxHashMap<u32, Vec<Taken>>, Error> {
    let (mut samples, mut count, workers) = (FxHashMap::<_, Vec<_>>::default(), 0, Workers::of(plan.graph));
    let Some(perf) = &recording.perf else { return Ok(samples) };
    let Some(conversion) = TimeConversion::of(&recording.clock, &perf.setup) else { return Ok(samples) };
    for bytes in perf.records.values().flatten().filter_map(|chunk| recording.read(chunk).ok()) {
        for record in Records(&bytes).flatten() {
            let RecordKind::Access { ip, address, registers } = record.kind else { continue };
            let cycles = conversion.tsc(record.origin.time);
            let node = workers.node_at(record.origin.tid, stamp(cycles));
            let Some(node) = node.filter(|&node| stamp(cycles) <= plan.graph.node(node).end) else { continue };
            let registers = PLACES.map(|place| u64::from_le_bytes(registers.as_chunks().0[place]));
            let sample = Sample { instruction: ip, registers, thread_pointer: None };
            samples.entry(node.0).or_default().push(Taken { sample, address, cycles });
            count += 1;
        }
        if count > MOST_MARKS {
            return Err(Error::TooLarge);
        }
    }
    Ok(samples)
}

/// Gives each path its pieces, and adds the samples to its marks, which so far are the ends of its nodes.
pub fn place(plan: &mut Plan<'_>, recording: &Recording) -> Result<(), Error> {
    let (mut samples, trace) = (read(plan, recording)?, &plan.trace);
    let (order, mut decoder) = (trace.in_order(), Decoder::new(trace));
    for path in &mut plan.paths {
        for end in std::mem::take(&mut path.marks) {
            let (pieces, first_mark) = (trace.of_node(&order, end.node.0), path.marks.len());
            let mut taken = samples.remove(&end.node.0).unwrap_or_default();
            taken.sort_unstable_by_key(|taken| taken.cycles);
            let begun = |cycles: u64| pieces.partition_point(|&index| trace.pieces[index].label.time <= cycles);
            let mut censuses = FxHashMap::<usize, Census>::default();
            for Taken { sample, address, cycles } in taken {
                let window = begun(cycles.saturating_sub(LONGEST_DELAY)).saturating_sub(1)..begun(cycles);
                censuses.retain(|place, _| window.contains(place));
                for place in window.clone() {
                    censuses.entry(place).or_insert_with(|| {
                        let mut census = Census::default();
                        decoder.decode(pieces[place], &mut census);
                        census
                    });
                }
                let (kind, passed) = match locate(sample.instruction, window.clone(), &censuses) {
                    // The runtime's own work in glibc is sampled too, and is not on the path.
                    Found::Never => continue,
                    Found::Once(place) => (Kind::Pebs(Box::new(sample)), place + 1),
                    Found::Often => (Kind::Stray { instruction: sample.instruction, address }, window.end),
                };
                let time = 0..u64::MAX;
                path.marks.push(Mark { kind, pieces: path.pieces.len() + passed, time, ..end });
            }
            path.marks[first_mark..].sort_by_key(|mark| (mark.pieces, matches!(mark.kind, Kind::Stray { .. })));
            path.pieces.extend(pieces);
            path.marks.push(Mark { pieces: path.pieces.len(), ..end });
        }
    }
    Ok(())
}

enum Found {
    Never,
    Once(usize),
    Often,
}

fn locate(instruction: u64, window: Range<usize>, censuses: &FxHashMap<usize, Census>) -> Found {
    let has_gap = censuses.values().any(|census| census.has_gap);
    let mut places = window.filter_map(|place| Some((place, *censuses[&place].runs.get(&instruction)?)));
    match (places.next(), places.next()) {
        (None, _) => Found::Never,
        (Some((place, 1)), None) if !has_gap => Found::Once(place),
        _ => Found::Often,
    }
}
