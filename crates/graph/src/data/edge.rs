//! Data edges, stored as one flow for each thing that an edge carries.

use std::cmp::Reverse;

use rustc_hash::FxHashMap;

use super::LabelId;
use crate::parallel::on_two_cores;
use crate::{BuildError, Span, limits};

/// Flows are kept apart by their first reading node, this many nodes together, so that each sort stays in the cache.
const BUCKET_NODES: usize = 1 << 11;
const BUCKETS_WORTH_A_THREAD: usize = 16;

/// How much is known of a data edge.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Marks {
    /// One known node certainly wrote the bytes.
    pub writer_exact: bool,
    /// One known node certainly read their page and, in a deterministic run, had been given the write by then.
    pub reader_exact: bool,
    /// Control and sync edges lead from the write to the read.
    pub ordered: bool,
    /// A thread wrote and read its own stack.
    pub own_stack: bool,
    /// The bytes are glibc's, which guards them with locks that the recording does not show.
    pub libc: bool,
    /// The bytes went through a file or a pipe.
    pub through_file: bool,
}

impl Marks {
    /// No shortcut was taken at either end.
    pub fn exact(self) -> bool {
        self.writer_exact && self.reader_exact
    }
}

/// All of a flow but its ends. Most flows share theirs with many others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Cargo {
    pub label: LabelId,
    pub marks: Marks,
    /// Whether a known read address lies in the written bytes.
    pub hit: bool,
    /// How far into its variable that address is; otherwise 0.
    pub offset: u32,
}

#[derive(Debug, Clone, Copy)]
struct Flow {
    from: Span,
    to: Span,
    /// An index into [`Flows::cargoes`].
    cargo: u32,
}

/// What was written in one of the nodes `from` may have been read in one of the nodes `to`.
#[derive(Debug, Clone, Copy)]
pub struct DataEdge<'a> {
    pub from: Span,
    pub to: Span,
    pub marks: Marks,
    flows: &'a [Flow],
    cargoes: &'a [Cargo],
}

impl<'a> DataEdge<'a> {
    fn cargo(&self) -> impl Iterator<Item = &'a Cargo> + use<'a> {
        let cargoes = self.cargoes;
        self.flows.iter().map(move |flow| &cargoes[flow.cargo as usize])
    }

    /// What was written.
    pub fn labels(&self) -> impl Iterator<Item = LabelId> + use<'a> {
        self.cargo().map(|cargo| cargo.label)
    }

    /// Each label and, if a known read address lies in it, the offset that [`Self::hits`] gives.
    pub fn items(&self) -> impl Iterator<Item = (LabelId, Option<u32>)> + use<'a> {
        self.cargo().map(|cargo| (cargo.label, cargo.hit.then_some(cargo.offset)))
    }

    /// Those of the labels in which a known read address lies, each with its offset if it is a variable.
    pub fn hits(&self) -> impl Iterator<Item = (LabelId, u32)> + use<'a> {
        self.cargo().filter(|cargo| cargo.hit).map(|cargo| (cargo.label, cargo.offset))
    }

    /// Whether a known read address lies in the written bytes. If not, the two ends are only known to share a page.
    pub fn is_byte_granular(&self) -> bool {
        self.hits().next().is_some()
    }

    /// Whether one known node certainly read bytes that another certainly wrote.
    pub fn is_certain(&self) -> bool {
        self.marks.exact() && self.is_byte_granular()
    }
}

#[derive(Debug, Default)]
pub(super) struct Flows {
    buckets: Vec<Vec<Flow>>,
    cargoes: Vec<Cargo>,
    cargo_indices: FxHashMap<Cargo, u32>,
    /// The last unordered cargo and the last ordered one, which often alternate.
    recent: [u32; 2],
    count: usize,
    /// How many there were after duplicates were last removed.
    distinct: usize,
    /// How many may come before duplicates are first looked for.
    slack: usize,
    /// Steps that may still be taken, so that no file can keep the search going for ever.
    steps_left: u64,
    limit: usize,
}

impl Flows {
    /// Allows work and memory in proportion to the number of accesses.
    pub fn for_accesses(accesses: usize) -> Self {
        let limit = ((1 << 22) + 256 * accesses).min(limits::DATA_EDGES);
        let slack = ((1 << 22) + 4 * accesses).min(limit);
        Self { steps_left: (1 << 26) + 8192 * accesses as u64, limit, slack, ..Self::default() }
    }

    /// An empty set with what is left of this one's limits, for work that is done aside.
    pub fn aside(&self) -> Self {
        Self { steps_left: self.steps_left, limit: self.limit, slack: self.slack, ..Self::default() }
    }

    /// Takes in the sets that came from [`Self::aside`].
    pub fn absorb(&mut self, others: [Self; 2]) -> Result<(), BuildError> {
        self.spend(others.iter().map(|other| (self.steps_left - other.steps_left) as usize).sum())?;
        for other in others {
            let indices: Vec<_> = other.cargoes.iter().map(|&cargo| self.index_of(cargo)).collect();
            self.buckets.resize_with(self.buckets.len().max(other.buckets.len()), Vec::new);
            let mut pairs: Vec<_> = self.buckets.iter_mut().zip(other.buckets).collect();
            on_two_cores(&mut pairs, BUCKETS_WORTH_A_THREAD, |pairs| {
                for (ours, theirs) in pairs {
                    theirs.iter_mut().for_each(|flow| flow.cargo = indices[flow.cargo as usize]);
                    if theirs.len() > ours.len() {
                        std::mem::swap(*ours, theirs);
                    }
                    ours.reserve_exact(theirs.len());
                    ours.extend(std::mem::take(theirs));
                }
            });
            self.count += other.count;
        }
        self.make_room()
    }

    #[inline]
    pub fn spend(&mut self, steps: usize) -> Result<(), BuildError> {
        self.steps_left = self.steps_left.checked_sub(steps as u64).ok_or(BuildError::TooDense)?;
        Ok(())
    }

    #[inline(always)]
    pub fn push(&mut self, from: Span, to: Span, cargo: Cargo) {
        let slot = usize::from(cargo.marks.ordered);
        if self.cargoes.get(self.recent[slot] as usize) != Some(&cargo) {
            self.recent[slot] = self.index_of(cargo);
        }
        let index = to.first.0 as usize / BUCKET_NODES;
        if index >= self.buckets.len() {
            self.buckets.resize_with(index + 1, Vec::new);
        }
        let bucket = &mut self.buckets[index];
        if bucket.len() == bucket.capacity() {
            // Doubling would leave up to half of the memory unused.
            bucket.reserve_exact(bucket.len() / 2 + BUCKET_NODES / 8);
        }
        bucket.push(Flow { from, to, cargo: self.recent[slot] });
        self.count += 1;
    }

    #[inline(never)]
    fn index_of(&mut self, cargo: Cargo) -> u32 {
        *self.cargo_indices.entry(cargo).or_insert_with(|| {
            self.cargoes.push(cargo);
            self.cargoes.len() as u32 - 1
        })
    }

    /// Keeps memory near what the distinct flows need: a buffer gives the same flow for each of its pages.
    #[inline]
    pub fn make_room(&mut self) -> Result<(), BuildError> {
        if self.count > 2 * self.distinct + self.slack {
            self.tidy();
        }
        if self.distinct > self.limit { Err(BuildError::TooDense) } else { Ok(()) }
    }

    pub fn finish(&mut self) {
        self.tidy();
        self.cargo_indices = FxHashMap::default();
    }

    pub fn edges(&self) -> impl Iterator<Item = DataEdge<'_>> {
        self.edges_in(&self.buckets)
    }

    pub fn edges_in_halves(&self) -> [impl Iterator<Item = DataEdge<'_>> + Send; 2] {
        let mut seen = 0;
        let is_early = |bucket: &&Vec<Flow>| {
            seen += bucket.len();
            seen <= self.count / 2
        };
        let (early, late) = self.buckets.split_at(self.buckets.iter().take_while(is_early).count());
        [early, late].map(|buckets| self.edges_in(buckets))
    }

    fn edges_in<'a>(&'a self, buckets: &'a [Vec<Flow>]) -> impl Iterator<Item = DataEdge<'a>> + Send {
        let cargoes = self.cargoes.as_slice();
        let marks = |flow: &Flow| cargoes[flow.cargo as usize].marks;
        let same_edge = move |left: &Flow, right: &Flow| same_ends(left, right) && marks(left) == marks(right);
        buckets.iter().flat_map(move |bucket| bucket.chunk_by(same_edge)).map(move |flows| {
            let Flow { from, to, .. } = flows[0];
            DataEdge { from, to, marks: marks(&flows[0]), flows, cargoes }
        })
    }

    /// Sorts, and removes duplicates.
    fn tidy(&mut self) {
        let cargoes = &self.cargoes;
        on_two_cores(&mut self.buckets, BUCKETS_WORTH_A_THREAD, |buckets| {
            let mut spare = Vec::new();
            buckets.iter_mut().for_each(|bucket| tidy_bucket(bucket, &mut spare, cargoes));
        });
        self.count = self.buckets.iter().map(Vec::len).sum();
        self.distinct = self.count;
    }
}

#[inline]
fn same_ends(left: &Flow, right: &Flow) -> bool {
    (left.from, left.to) == (right.from, right.to)
}

/// Of the flows of one thing between the same nodes, the best known stands for all.
fn tidy_bucket(bucket: &mut Vec<Flow>, spare: &mut Vec<Flow>, cargoes: &[Cargo]) {
    spare.clone_from(bucket);
    let reader = |flow: &Flow| flow.to.first.0 as usize % BUCKET_NODES;
    let mut places = [0; BUCKET_NODES];
    bucket.iter().for_each(|flow| places[reader(flow)] += 1);
    places.iter_mut().fold(0, |start, place| start + std::mem::replace(place, start));
    for flow in bucket.drain(..) {
        spare[places[reader(&flow)]] = flow;
        places[reader(&flow)] += 1;
    }
    let cargo = |flow: &Flow| cargoes[flow.cargo as usize];
    for same_reader in spare.chunk_by_mut(|left, right| left.to.first == right.to.first) {
        same_reader.sort_by_key(|flow| (flow.to.last, flow.from));
        for flows in same_reader.chunk_by_mut(same_ends) {
            if let [only] = flows {
                bucket.push(*only);
                continue;
            }
            flows.sort_unstable_by_key(|flow| {
                let Cargo { label, marks, hit, offset } = cargo(flow);
                (label, Reverse((marks, hit)), offset)
            });
            let start = bucket.len();
            bucket.extend(flows.chunk_by(|left, right| cargo(left).label == cargo(right).label).map(|same| same[0]));
            bucket[start..].sort_by_key(|flow| (Reverse(cargo(flow).marks), !cargo(flow).hit));
        }
    }
}
