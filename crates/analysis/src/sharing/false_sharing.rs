//! Finds cache lines in which threads work on different bytes at the same time.

use std::collections::BTreeMap;
use std::ops::Range;

use inspector_format::SiteId;
use inspector_graph::{Graph, NodeId};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::bytes::{LINE_BYTES, line_bits};
use crate::objects::{Object, Objects};
use crate::timeline::{Deed, Segment, Timeline};

/// A line remembers this many of its latest users.
const MOST_USERS: usize = 8;

/// What one thread did to a line in the last node that used it.
#[derive(Clone, Copy)]
struct User {
    node: NodeId,
    thread: u32,
    written: u64,
    read: u64,
    site: SiteId,
}

/// One thread's side of a falsely shared line.
#[derive(Debug, Clone, Copy)]
pub struct Party {
    pub bits: u64,
    /// Its first byte.
    pub object: Object,
    pub writes: bool,
    pub site: SiteId,
}

#[derive(Debug, Default)]
pub struct Finding {
    pub clashes: u64,
    /// By thread index.
    pub parties: BTreeMap<u32, Party>,
}

impl Finding {
    pub fn has_two_writers(&self) -> bool {
        self.parties.values().filter(|party| party.writes).count() > 1
    }
}

pub struct FalseSharing<'a> {
    graph: &'a Graph,
    timeline: &'a Timeline,
    lines: BTreeMap<u64, Vec<User>>,
    /// By the address of the line.
    pub findings: FxHashMap<u64, Finding>,
    /// Lines that changed while several threads could write them.
    pub contested: FxHashSet<u64>,
}

impl<'a> FalseSharing<'a> {
    pub fn new(graph: &'a Graph, timeline: &'a Timeline) -> Self {
        let (lines, findings, contested) = Default::default();
        Self { graph, timeline, lines, findings, contested }
    }

    pub fn add(&mut self, segment: &Segment<'_>, objects: &Objects<'_>) {
        let mut used = Vec::new();
        for deed in segment.deeds {
            let (lines, site, writes) = match *deed {
                Deed::Write { ref lines, site, certain: true } => (lines, site, true),
                // A trap shows one byte that was read, but not which were left alone.
                Deed::Read(ref lines, site) if self.graph.process.tracing.reads => (lines, site, false),
                Deed::Write { ref lines, .. } => {
                    let is_own = |&(line, bits): &(u64, u64)| {
                        !objects.at(line + u64::from(bits.trailing_zeros())).label.is_libc(self.graph)
                    };
                    self.contested
                        .extend(self.timeline.lines(lines).iter().copied().filter(is_own).map(|(line, _)| line));
                    continue;
                }
                Deed::Allocate { ref bytes, .. } | Deed::Map { ref bytes, .. } => {
                    self.forget(bytes);
                    continue;
                }
                _ => continue,
            };
            // A thread that uses a whole line leaves no bytes for another.
            for &(line, bits) in self.timeline.lines(lines).iter().filter(|&&(_, bits)| bits != u64::MAX) {
                let user = self.user(segment, line);
                *if writes { &mut user.written } else { &mut user.read } |= bits;
                if site != 0 && (writes || user.site == 0) {
                    user.site = site;
                }
                used.push(line);
            }
        }
        used.sort_unstable();
        used.dedup();
        used.into_iter().for_each(|line| self.compare(segment.thread, line, objects));
    }

    fn user(&mut self, segment: &Segment<'_>, line: u64) -> &mut User {
        let users = self.lines.entry(line).or_default();
        let mut user = User { node: segment.node, thread: segment.thread, written: 0, read: 0, site: 0 };
        match users.iter().position(|old| old.thread == user.thread).map(|index| users.remove(index)) {
            Some(old) if old.node == user.node => user = old,
            Some(old) => user.site = old.site,
            None if users.len() == MOST_USERS => _ = users.remove(0),
            None => users.reserve_exact(1),
        }
        users.push(user);
        users.last_mut().expect("it was just pushed")
    }

    fn forget(&mut self, bytes: &Range<u64>) {
        let lines = bytes.start - bytes.start % LINE_BYTES..bytes.end;
        let is_unused = |&line: &u64, users: &mut Vec<User>| {
            let kept = !line_bits(bytes, line);
            users.iter_mut().for_each(|user| (user.written, user.read) = (user.written & kept, user.read & kept));
            kept == 0
        };
        self.lines.extract_if(lines, is_unused).for_each(drop);
    }

    fn compare(&mut self, thread: u32, line: u64, objects: &Objects<'_>) {
        let Some((ours, others)) = self.lines.get(&line).and_then(|users| users.split_last()) else { return };
        // One writes, and neither writes what the other uses.
        let is_apart = |other: &User| {
            let (our_bits, their_bits) = (ours.written | ours.read, other.written | other.read);
            our_bits != 0
                && their_bits != 0
                && ours.written | other.written != 0
                && ours.written & their_bits == 0
                && other.written & our_bits == 0
        };
        let is_concurrent = |other: &User| !self.graph.happens_before(other.node, ours.node);
        let party = |user: &User| {
            let bits = if user.written != 0 { user.written } else { user.read };
            Party {
                bits,
                object: objects.at(line + u64::from(bits.trailing_zeros())),
                writes: user.written != 0,
                site: user.site,
            }
        };
        for other in others.iter().filter(|other| other.thread != thread && is_apart(other) && is_concurrent(other)) {
            let parties = [other, ours].map(|user| (user.thread, party(user)));
            if parties.iter().all(|(_, party)| !party.object.label.is_libc(self.graph)) {
                let finding = self.findings.entry(line).or_default();
                finding.clashes += 1;
                for (thread, party) in parties {
                    let known = finding.parties.entry(thread).or_insert(party);
                    *known = match (known.writes, party.writes) {
                        (false, true) => party,
                        (true, false) => *known,
                        _ => Party { bits: known.bits | party.bits, ..*known },
                    };
                }
            }
        }
    }
}
