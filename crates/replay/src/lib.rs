//! Rebuilds unsampled memory accesses from samples of the registers and the path between them. `docs/sampling.md` says
//! what can be rebuilt, and what is trusted for it.
//!
//! `plan` cuts each thread's path into shares, which `work` hands to all processors. `follow` goes along a share:
//! `lower` turns its instructions into steps, and `machine` turns those into relations between values, which `region`
//! solves from one sample to the next. `gather` and `join` turn the addresses into batches like those that
//! `--accesses all` logs.

#![forbid(unsafe_code)]

mod bits;
mod blind;
mod calls;
mod check;
mod code;
mod follow;
mod gather;
mod join;
mod lower;
mod machine;
mod memory;
mod pebs;
mod plan;
mod region;
mod step;
mod users;
mod work;

use std::fmt;
use std::ops::Range;

use inspector_format::container::Recording;
use inspector_format::symbols::{Module, SourceFrame, SymbolRecord, Symbols};
use inspector_format::{SiteId, Stamp};
use inspector_graph::{Graph, NodeId, Progress, RangeMap};
use rustc_hash::FxHashMap;

pub use self::blind::{BlindSpots, Moment};
pub use self::check::Check;
use self::gather::Gatherer;
use self::join::Joiner;
use self::plan::Plan;

/// Above all that the runtime gives out.
const FIRST_SITE: SiteId = 1 << 30;

/// The message reads well after the file's name and a colon.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Error {
    TooLarge,
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("there is too much to replay; record a shorter run, or take fewer samples")
    }
}

impl std::error::Error for Error {}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    pub samples: u64,
    /// On the path, without pops, returns and those whose extent varies.
    pub accesses: u64,
    /// Those of them whose address is known, and those of these for which the path alone is enough.
    pub rebuilt: u64,
    pub constant: u64,
    /// Places where the path is unknown.
    pub gaps: u64,
    /// Regions that did not fit their samples. Only their constant addresses are used.
    pub contradictions: u64,
}

impl Counts {
    fn add(&mut self, other: Self) {
        self.samples += other.samples;
        self.accesses += other.accesses;
        self.rebuilt += other.rebuilt;
        self.constant += other.constant;
        self.gaps += other.gaps;
        self.contradictions += other.contradictions;
    }
}

/// Accesses by one site to one line of 64 bytes.
#[derive(Debug, Clone)]
pub struct Rebuilt {
    pub node: NodeId,
    /// They belong just before the event with this number, where a thread's `ThreadStart` has 0.
    pub event: u64,
    pub line: u64,
    /// A bit for each byte.
    pub bytes: u64,
    pub writes: bool,
    pub site: SiteId,
    /// The numbers of the first and the last among the thread's accesses, from 1.
    pub first: u64,
    pub last: u64,
    pub time: Range<Stamp>,
}

/// The site of an `Atomic` event, with the callers that the event's own lacks.
#[derive(Debug, Clone, Copy)]
pub struct AtomicSite {
    pub node: NodeId,
    pub event: u64,
    pub site: SiteId,
}

#[derive(Default)]
pub struct Replay {
    /// Those that another thread's may conflict with, by node and event.
    pub accesses: Vec<Rebuilt>,
    /// By node and event.
    pub atomics: Vec<AtomicSite>,
    pub counts: Counts,
    /// There were too many accesses to keep.
    pub is_cut_short: bool,
    /// A sentence on each binary that was needed and could not be used.
    pub problems: Vec<String>,
    /// All that may hand data over but the plain stores, which are kept by site and thread.
    moves: BlindSpots,
    stores: FxHashMap<(SiteId, u32, blind::Sight), users::Times>,
    /// The instructions of each new site, innermost first and padded with zeros, and a time by which they had run.
    sites: Vec<([u64; 1 + calls::CALLERS], Stamp)>,
}

impl Replay {
    /// `graph` must have been built from `recording`.
    pub fn new(recording: &Recording, graph: &Graph, progress: Progress<'_>) -> Result<Self, Error> {
        let (plan, mut stacks) = (Plan::new(recording, graph)?, RangeMap::default());
        graph.threads().iter().for_each(|thread| stacks.insert(thread.stack.clone(), ()));
        let (shares, mut joiner) = (plan.shares(), Joiner::new(graph));
        let counts = work::replay(
            &plan,
            &shares,
            |share| Gatherer::new(&plan, share, &stacks),
            |outcomes| {
                for (done, (share, gathered, calls)) in (1..).zip(outcomes) {
                    joiner.add(share, gathered, &calls);
                    progress(done, shares.len() as u64);
                }
            },
        );
        let mut replay = Self { counts, problems: plan.trace.problems(), ..joiner.replay };
        join::keep_conflicting(&mut replay.accesses, &plan.paths, graph);
        replay.accesses.sort_unstable_by_key(|it| (it.node, it.event, it.first, it.line, it.writes));
        replay.atomics.sort_unstable_by_key(|atomic| (atomic.node, atomic.event));
        Ok(replay)
    }

    /// `may_release` says whether the store at a site may be an atomic one.
    pub fn blind_spots(&self, mut may_release: impl FnMut(SiteId) -> bool) -> BlindSpots {
        let releases = self.stores.iter().filter(|&(&(site, ..), _)| may_release(site));
        self.moves.with_stores(releases.map(|(&(_, thread, sight), times)| (thread, sight, times)))
    }

    /// Adds the sites that are in use to `symbols`. `frames` looks up an offset in a module.
    pub fn add_sites(&self, symbols: &mut Symbols, mut frames: impl FnMut(&Module, u64) -> Vec<SourceFrame>) {
        let mut used = vec![false; self.sites.len()];
        let sites = self.accesses.iter().map(|access| access.site).chain(self.atomics.iter().map(|it| it.site));
        sites
            .chain(self.stores.keys().map(|&(site, ..)| site))
            .for_each(|site| used[(site - FIRST_SITE) as usize] = true);
        let mut locations = FxHashMap::default();
        for ((site, &(stack, time)), _) in (FIRST_SITE..).zip(&self.sites).zip(used).filter(|&(_, is_used)| is_used) {
            for address in stack.into_iter().take_while(|&address| address != 0) {
                let module = symbols.modules.iter().rposition(|it| it.contains(address) && it.loaded <= time);
                // Once the symbols are full, further sites stay unknown.
                let location = *locations.entry((address, module)).or_insert_with(|| {
                    let found = module.map(|index| &symbols.modules[index]).map(|it| frames(it, address - it.base));
                    let _ = symbols.add(SymbolRecord::Location { address, module: module.map(|index| index as u64) });
                    for SourceFrame { function, file, line } in found.iter().flatten() {
                        let _ = symbols.add(SymbolRecord::Frame { function, file, line: *line });
                    }
                    symbols.locations().len().wrapping_sub(1) as u32
                });
                let _ = symbols.add(SymbolRecord::SiteLocation { site, location });
            }
        }
    }
}
