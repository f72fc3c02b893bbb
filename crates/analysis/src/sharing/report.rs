//! The answer, in the user's terms.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use inspector_export::json::{Address, Source};
use inspector_format::PAGE_SIZE;
use inspector_format::container::Recording;
use inspector_graph::{Graph, Label};
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::false_sharing::FalseSharing;
use super::locks::Locks;
use super::numa::{self, Use};
use super::traffic::{Share, Traffic};
use crate::bytes::LINE_BYTES;
use crate::naming::source;
use crate::objects::Objects;

/// The most objects, lines and locks that are listed, of each.
const MOST_LISTED: usize = 1000;
const OBJECTS_PER_NODE: usize = 3;

#[derive(Serialize)]
pub struct Report {
    pub(super) matrix: Vec<Pair>,
    pub(super) objects: Vec<SharedObject>,
    pub(super) false_sharing: Vec<SharedLine>,
    /// Other lines that changed with no known writer.
    pub(super) unsettled_lines: usize,
    /// Pages on which no write was looked at.
    pub(super) loose_pages: u64,
    pub(super) locks: Vec<ContendedLock>,
    pub(super) numa: Numa,
    pub(super) complete: bool,
    /// The start of the run has aged out of a ring.
    pub(super) aged_out: bool,
    #[serde(skip)]
    pub(super) takes_turns: bool,
}

#[derive(Serialize)]
pub struct Pair {
    pub from: u32,
    pub to: u32,
    pub lines: u64,
    pub possible_lines: u64,
}

#[derive(Serialize)]
pub struct SharedObject {
    pub symbol: String,
    pub lines: u64,
    pub possible_lines: u64,
    pub writers: Vec<u32>,
    pub readers: Vec<u32>,
}

#[derive(Serialize)]
pub struct SharedLine {
    pub address: Address,
    pub symbol: String,
    pub clashes: u64,
    pub accesses: Vec<Side>,
}

#[derive(Serialize)]
pub struct Side {
    pub thread: u32,
    pub kind: &'static str,
    pub symbol: String,
    /// The first and the last byte in the line.
    pub bytes: [u32; 2],
    #[serde(flatten)]
    pub source: Source,
}

#[derive(Serialize)]
pub struct ContendedLock {
    pub symbol: String,
    pub address: Address,
    pub attempts: u64,
    pub contended: u64,
    pub wait_nanoseconds: Option<u64>,
    pub threads: Vec<u32>,
    /// The longest wait.
    #[serde(flatten)]
    pub source: Source,
}

#[derive(Serialize)]
pub struct Numa {
    pub local_share: f64,
    pub nodes: Vec<NumaNode>,
}

#[derive(Serialize, Default)]
pub struct NumaNode {
    pub threads: Vec<u32>,
    pub pages: u64,
    /// What most of those pages held at the end.
    pub symbols: Vec<String>,
    /// The address of each run of pages, and their number.
    pub ranges: Vec<(Address, u64)>,
}

fn numbers(graph: &Graph, threads: &BTreeSet<u32>) -> Vec<u32> {
    threads.iter().map(|&thread| graph.threads()[thread as usize].number).collect()
}

/// Blocks from one line of a wrapper have a label for each of its callers, but only one name.
fn by_name<'a, V, S: Default>(
    graph: &Graph,
    entries: impl IntoIterator<Item = (&'a Label, V)>,
    add: impl Fn(&mut S, V),
) -> FxHashMap<String, S> {
    let mut named = FxHashMap::default();
    entries.into_iter().for_each(|(label, value)| add(named.entry(label.text(graph)).or_default(), value));
    named
}

/// The entries of the highest rank.
fn top<K: Ord + Copy, V, R: Ord>(
    entries: impl IntoIterator<Item = (K, V)>,
    most: usize,
    rank: impl Fn(&V) -> R,
) -> impl Iterator<Item = (K, V)> {
    let mut entries: Vec<_> = entries.into_iter().collect();
    entries.sort_unstable_by_key(|(key, value)| (Reverse(rank(value)), *key));
    entries.into_iter().take(most)
}

impl Report {
    pub(super) fn of(
        recording: &Recording,
        graph: &Graph,
        objects: &Objects<'_>,
        traffic: &Traffic<'_>,
        lines: &FalseSharing<'_>,
        locks: &Locks<'_>,
        numa_nodes: usize,
    ) -> Self {
        let number = |thread: u32| graph.threads()[thread as usize].number;
        let matrix =
            top(&traffic.pairs, usize::MAX, |amount| (amount.known, amount.possible)).map(|(&(from, to), amount)| {
                Pair { from: number(from), to: number(to), lines: amount.known, possible_lines: amount.possible }
            });
        let named = by_name(graph, &traffic.shares, |all: &mut Share, share| all.absorb(share));
        let shares = top(&named, MOST_LISTED, |share| (share.amount.known, share.amount.possible));
        let shares = shares.map(|(name, share)| SharedObject {
            symbol: name.clone(),
            lines: share.amount.known,
            possible_lines: share.amount.possible,
            writers: numbers(graph, &share.writers),
            readers: numbers(graph, &share.readers),
        });
        let false_sharing = top(&lines.findings, MOST_LISTED, |finding| (finding.has_two_writers(), finding.clashes))
            .filter_map(|(&line, finding)| {
                let sides = finding.parties.iter().map(|(&thread, party)| Side {
                    thread: number(thread),
                    kind: if party.writes { "write" } else { "read" },
                    symbol: party.object.text(graph),
                    bytes: [party.bits.trailing_zeros(), LINE_BYTES as u32 - 1 - party.bits.leading_zeros()],
                    source: source(graph, party.site),
                });
                let first = finding.parties.values().min_by_key(|party| party.bits.trailing_zeros())?;
                Some(SharedLine {
                    address: Address(line),
                    symbol: first.object.label.text(graph),
                    clashes: finding.clashes,
                    accesses: sides.collect(),
                })
            });
        let contended =
            top(&locks.locks, MOST_LISTED, |lock| (lock.waited, lock.contended)).filter_map(|(&address, lock)| {
                let (_, site, object) = lock.worst?;
                Some(ContendedLock {
                    symbol: object.text(graph),
                    address: Address(address),
                    attempts: lock.attempts,
                    contended: lock.contended,
                    wait_nanoseconds: recording.clock.duration(lock.waited),
                    threads: numbers(graph, &lock.threads),
                    source: source(graph, site),
                })
            });
        Self {
            matrix: matrix.collect(),
            objects: shares.collect(),
            false_sharing: false_sharing.collect(),
            unsettled_lines: lines.contested.iter().filter(|line| !lines.findings.contains_key(line)).count(),
            loose_pages: if graph.process.tracing.writes { 0 } else { graph.tally.loose_writes },
            locks: contended.collect(),
            numa: Numa::of(graph, objects, traffic, numa_nodes),
            complete: graph.damage.is_empty(),
            aged_out: graph.cut.horizon.is_some(),
            takes_turns: graph.process.seed.is_some(),
        }
    }
}

impl Numa {
    fn of(graph: &Graph, objects: &Objects<'_>, traffic: &Traffic<'_>, count: usize) -> Self {
        let uses = traffic.users.iter().map(|(&(page, thread), user)| Use { page, thread, weight: user.weight });
        let placement = numa::place(uses.collect(), graph.threads().len(), count);
        let mut nodes: Vec<(NumaNode, FxHashMap<Label, u64>)> = (0..count).map(|_| Default::default()).collect();
        graph
            .threads()
            .iter()
            .zip(placement.threads)
            .for_each(|(thread, node)| nodes[node].0.threads.push(thread.number));
        for (page, node) in placement.pages {
            let (node, labels) = &mut nodes[node];
            node.pages += 1;
            *labels.entry(objects.at(page).label).or_default() += 1;
            match node.ranges.last_mut() {
                Some((Address(start), pages)) if *start + *pages * PAGE_SIZE == page => *pages += 1,
                _ => node.ranges.push((Address(page), 1)),
            }
        }
        let named = |(node, labels): (NumaNode, FxHashMap<Label, u64>)| {
            let labels = labels.iter().filter(|(label, _)| !matches!(label, Label::Page(_) | Label::Module { .. }));
            let named = by_name(graph, labels, |all: &mut u64, pages| *all += pages);
            NumaNode {
                symbols: top(&named, OBJECTS_PER_NODE, |&pages| pages).map(|(name, _)| name.clone()).collect(),
                ..node
            }
        };
        let mut nodes: Vec<_> = nodes.into_iter().map(named).collect();
        nodes.sort_by_key(|node| node.threads.first().copied().unwrap_or(u32::MAX));
        Self { local_share: placement.local_share, nodes }
    }
}
