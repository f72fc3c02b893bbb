//! Flags in a recording that lacks most loads, of a program whose source is not at hand.
//!
//! Nothing then rules out a release store, and the load that saw it is rarely recorded. But a thread that was trapped
//! loading a word which another stores to may have gone on to poll it.

use inspector_format::Stamp;
use inspector_graph::Graph;
use rustc_hash::{FxHashMap, FxHashSet};

use super::shadow::Access;
use crate::objects::Object;

/// For one pair of threads.
const MOST_POLLS: usize = 64;
/// A diff has only the bytes of a store that changed, so addresses are compared by the word.
const WORD: u64 = 4;

struct Poll {
    word: u64,
    flag: Object,
    since: Stamp,
}

pub struct Polls<'a> {
    graph: &'a Graph,
    /// By the indices of the storing and the loading thread.
    polls: FxHashMap<[u32; 2], Vec<Poll>>,
    /// What two threads write at once is no flag.
    rewritten: FxHashSet<u64>,
}

impl<'a> Polls<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        Self { graph, polls: FxHashMap::default(), rewritten: FxHashSet::default() }
    }

    fn threads(&self, accesses: [&Access; 2]) -> [u32; 2] {
        accesses.map(|access| self.graph.node(access.node).thread)
    }

    /// Takes in a conflict of two moves.
    pub fn add(&mut self, [one, other]: [&Access; 2], address: u64, flag: Object) {
        let ([store, load], word) = (if one.writes { [one, other] } else { [other, one] }, address / WORD);
        if load.writes {
            self.rewritten.insert(word);
        } else if load.rebuilt.is_none() {
            let polls = self.polls.entry(self.threads([store, load])).or_default();
            if polls.len() < MOST_POLLS && polls.iter().all(|poll| poll.word != word) {
                polls.push(Poll { word, flag, since: load.start });
            }
        }
    }

    /// Either access may be the first, since a thread's changes show a little before its segment ends.
    pub fn flag_between(&self, [one, other]: [&Access; 2]) -> Option<Object> {
        self.flag_leading([one, other]).or_else(|| self.flag_leading([other, one]))
    }

    fn flag_leading(&self, sides: [&Access; 2]) -> Option<Object> {
        let mut polls = self.polls.get(&self.threads(sides))?.iter();
        polls.find(|poll| poll.since <= sides[1].end && !self.rewritten.contains(&poll.word)).map(|poll| poll.flag)
    }
}
