//! Checks the accesses of one segment, and those of its atomics.

use std::rc::Rc;

use inspector_graph::Graph;

use super::clock::{Clock, Slot};
use super::flags::{Flags, Point};
use super::judge::{Judge, is_plain_update};
use super::marks::{Marked, Marks};
use super::memory::Memory;
use super::segment::{Operation, Piece, Segment, address_of};
use super::shadow::{Access, Conflict, Shadow};
use super::sites::{Owner, SiteIndex, Sites, Written};
use crate::bytes::{LINE_BYTES, extent, line_bits, line_index, lines_in, page_of, pages_of};
use crate::objects::THREAD_BLOCK;
use crate::timeline::Deed;

const MOST_FREED_PAGES: usize = 1 << 18;

/// A running thread.
#[derive(Default)]
pub struct Runner {
    pub slot: Slot,
    pub clock: Rc<Clock>,
    /// Its clock when glibc began to end it. Its last frees are logged later than that, and were made earlier.
    pub before_exit: Option<Rc<Clock>>,
}

pub struct Checker<'a, 'g> {
    pub graph: &'g Graph,
    pub sites: &'a mut Sites<'g>,
    pub memory: Memory<'g>,
    pub marks: Marks<'a>,
    pub flags: Flags,
    pub shadow: Shadow,
    pub judge: Judge<'g>,
    pub points: Vec<Point>,
}

impl Checker<'_, '_> {
    /// The bytes of a line through which `piece` synchronises. It makes no other access to the atomic ones.
    #[inline(always)]
    fn synchronising(&self, piece: &Piece, marked: Marked, bits: u64) -> Marked {
        let site = &self.sites[piece.site];
        let is_data = self.is_data(piece);
        let atomic = if is_data { 0 } else { marked.atomic & bits };
        let is_no_flag = is_data || site.in_libc || piece.updates && !piece.writes && site.stores != Written::Atomic;
        Marked { atomic, flag: if is_no_flag { 0 } else { marked.flag & bits & !atomic } }
    }

    /// Whether it never synchronises, whatever bytes it is to.
    #[inline(always)]
    fn is_data(&self, piece: &Piece) -> bool {
        piece.operation != Operation::Instruction || is_plain_update(piece.updates, &self.sites[piece.site])
    }

    #[inline(always)]
    fn is_declared(&self, piece: &Piece) -> bool {
        piece.writes && piece.operation == Operation::Instruction && self.sites[piece.site].stores == Written::Atomic
    }

    fn find_points(&mut self, segment: &Segment) {
        let mut points = std::mem::take(&mut self.points);
        points.clear();
        for pieces in segment.pieces.chunk_by(|one, next| one.page == next.page) {
            let Some(marks) = self.marks.page(pieces[0].page) else { continue };
            for piece in pieces {
                let (site, stores) = (&self.sites[piece.site], piece.writes);
                let position = if stores { piece.last } else { piece.first };
                let point = |is_doubtful| Point { position, word: 0, bytes: 0, stores, is_doubtful };
                for &(line, bits) in segment.lines_of(piece) {
                    let marked = marks[usize::from(line)];
                    if (marked.atomic | marked.flag) & bits != 0 {
                        let Marked { atomic, flag } = self.synchronising(piece, marked, bits);
                        points.extend(point(site.is_relaxed).each(address_of(piece.page, line), atomic));
                        points.extend(point(true).each(address_of(piece.page, line), flag));
                    }
                }
            }
        }
        points.sort_unstable_by_key(|point| (point.position, point.stores, point.word));
        self.points = points;
    }

    /// The segment starts.
    pub fn open(&mut self, segment: &Segment, runner: &Runner) {
        for birth in &segment.births {
            let bytes = self.memory.begin(birth, segment.start);
            self.marks.renew(&bytes);
        }
        segment.lent.iter().for_each(|bytes| self.memory.lend(bytes.clone()));
        if segment.pieces.is_empty() {
            return;
        }
        for piece in &segment.pieces {
            if self.is_declared(piece) {
                // A standard library's flags are trusted to have the order that they need.
                let is_trusted = self.sites[piece.site].owner != Owner::Program;
                for &(line, bits) in segment.lines_of(piece) {
                    let marked = self.marks.line(address_of(piece.page, line));
                    *(if is_trusted { &mut marked.atomic } else { &mut marked.flag }) |= bits;
                }
            }
        }
        self.find_points(segment);
        self.flags.announce(runner.slot, &runner.clock, &self.points);
    }

    /// The segment ends.
    pub fn close(&mut self, segment: &mut Segment, runner: &mut Runner) {
        if !segment.pieces.is_empty() {
            runner.before_exit = None;
            let announced = self.flags.withdraw(runner.slot);
            self.find_points(segment);
            let points = std::mem::take(&mut self.points);
            if points.is_empty() {
                self.check(segment, &segment.pieces, runner);
            } else {
                self.learn_from_late(&points, &announced);
                self.check_between(segment, &points, runner);
            }
            self.points = points;
        }
        if !segment.frees.is_empty() {
            self.check_frees(segment, runner);
        }
    }

    /// Others may have missed the points that were not known when the segment started.
    fn learn_from_late(&mut self, points: &[Point], announced: &[Point]) {
        if points != announced && points.iter().any(|point| point.stores) {
            let key = |point: &Point| (point.position, point.stores, point.word);
            for point in points.iter().filter(|point| announced.binary_search_by_key(&key(point), key).is_err()) {
                let (line, offset) = (point.word - point.word % LINE_BYTES, point.word % LINE_BYTES);
                let (bits, marked) = (u64::from(point.bytes) << offset, *self.marks.line(line));
                self.judge.lessons.atomic(line, bits & marked.atomic);
                self.judge.lessons.flag(line, bits & marked.flag, false);
            }
        }
    }

    /// Checks each piece with all that has been acquired by its latest position.
    fn check_between(&mut self, segment: &mut Segment, points: &[Point], runner: &mut Runner) {
        segment.pieces.sort_by_key(|piece| piece.last);
        let mut rest = &segment.pieces[..];
        for &point in points {
            if point.stores {
                self.flags.release(point, &runner.clock, runner.slot);
            } else {
                let (before, after) = rest.split_at(rest.partition_point(|piece| piece.last <= point.position));
                self.check(segment, before, runner);
                self.flags.acquire(point, Rc::make_mut(&mut runner.clock));
                rest = after;
            }
        }
        self.check(segment, rest, runner);
    }

    fn access(&self, segment: &Segment, runner: &Runner, site: SiteIndex, operation: Operation) -> Access {
        Access {
            slot: runner.slot,
            position: segment.positions.end - 1,
            node: segment.node,
            start: segment.start,
            end: segment.end,
            site,
            writes: true,
            updates: false,
            operation,
            is_vague: false,
            rebuilt: None,
            clock: self.flags.is_ahead(&runner.clock).then(|| Rc::clone(&runner.clock)),
        }
    }

    fn check(&mut self, segment: &Segment, pieces: &[Piece], runner: &Runner) {
        let blank = self.access(segment, runner, 0, Operation::Instruction);
        for pieces in pieces.chunk_by(|one, next| one.page == next.page) {
            let marks = self.marks.page(pieces[0].page);
            for piece in pieces {
                if self.is_declared(piece) {
                    continue;
                }
                let Piece { page, site, writes, updates, operation, first: position, rebuilt, .. } = *piece;
                let is_vague = self.sites[site].owner == Owner::Unknown;
                let access = Access { site, writes, updates, operation, position, is_vague, rebuilt, ..blank.clone() };
                let marks = marks.filter(|_| !self.is_data(piece));
                let lines = segment.lines_of(piece).iter().map(|&(line, bits)| {
                    (usize::from(line), bits & !marks.map_or(0, |marks| marks[usize::from(line)].atomic))
                });
                let judge = |conflict: Conflict<'_>| self.judge.judge(conflict, &self.memory, self.sites);
                self.shadow.check(page, lines, access, &runner.clock, judge);
            }
        }
    }

    /// Freeing a block writes all of it. A free is logged late, unless the thread has taken the block again.
    fn check_frees(&mut self, segment: &Segment, runner: &Runner) {
        let start_of = |birth: &Deed| if let Deed::Allocate { bytes, .. } = birth { bytes.start } else { 0 };
        let clock = runner.before_exit.as_ref().unwrap_or(&runner.clock);
        let mut taken: Vec<_> = segment.births.iter().map(start_of).zip(0..).collect();
        taken.sort_unstable();
        for &(address, site, births) in &segment.frees {
            let next = taken.get(taken.partition_point(|&birth| birth < (address, births)));
            let Some(bytes) = self.memory.block_at(address).filter(|_| next.is_none_or(|it| it.0 != address)) else {
                continue;
            };
            let site = self.sites.find(site);
            if self.sites[site].owner == Owner::Libc {
                continue;
            }
            let access = self.access(segment, runner, site, Operation::Free);
            // A block may be far larger than all that was ever used.
            for page in pages_of(&bytes).take(MOST_FREED_PAGES) {
                if page <= address || self.shadow.has_page(page) {
                    let lines = lines_in(&bytes, page).map(|(line, bits)| (line_index(line), bits));
                    let judge = |conflict: Conflict<'_>| self.judge.judge(conflict, &self.memory, self.sites);
                    self.shadow.check(page, lines, access.clone(), clock, judge);
                }
            }
        }
    }

    /// The points of an atomic instruction that ends `segment`, unless it orders nothing of the program's.
    pub fn atomic_points(
        &self,
        address: u64,
        size: u32,
        site: SiteIndex,
        position: u64,
    ) -> impl Iterator<Item = Point> + Clone + use<> {
        let site = &self.sites[site];
        let is_static = || self.graph.symbols.module_at(address).is_some_and(|module| module.glibc);
        let bytes = extent(address, if site.keeps_house && is_static() { 0 } else { size.into() });
        let point = Point { position, word: 0, bytes: 0, stores: true, is_doubtful: site.is_relaxed };
        let words = (address & !7..if bytes.is_empty() { 0 } else { bytes.end }).step_by(8);
        words.map(move |word| Point { word, bytes: line_bits(&bytes, word) as u8, ..point })
    }

    /// An atomic instruction is about to take effect.
    pub fn begin_atomic(&mut self, segment: &Segment, runner: &mut Runner, address: u64, size: u32, site: SiteIndex) {
        self.judge.program_has_atomics |= !self.sites[site].in_libc;
        if self.sites[site].ends_thread {
            runner.before_exit.get_or_insert_with(|| Rc::clone(&runner.clock));
        }
        // An ending thread takes a lock in its descriptor, as `pthread_kill` does, whose caller learns nothing by it.
        let is_in_descriptor = || extent(self.graph.thread_of(segment.node).handle, THREAD_BLOCK).contains(&address);
        if self.sites[site].owner == Owner::Libc && is_in_descriptor() {
            return;
        }
        for point in self.atomic_points(address, size, site, segment.positions.end - 1) {
            let (line, offset) = (point.word - point.word % LINE_BYTES, point.word % LINE_BYTES);
            let bits = u64::from(point.bytes) << offset;
            self.marks.line(line).atomic |= bits;
            // What the instruction itself acquires does not excuse a plain access to its bytes.
            if !self.sites[site].in_libc {
                let access = self.access(segment, runner, site, Operation::Atomic);
                let judge = |conflict: Conflict<'_>| self.judge.judge(conflict, &self.memory, self.sites);
                self.shadow.check(page_of(line), [(line_index(line), bits)].into_iter(), access, &runner.clock, judge);
            }
            self.flags.release(point, &runner.clock, runner.slot);
        }
    }
}
