//! Goes through all threads in the order of time, a segment of each at once, so that memory does not grow with the log.

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BinaryHeap, VecDeque};
use std::rc::Rc;

use inspector_format::Stamp;
use inspector_format::container::Recording;
use inspector_graph::{NodeId, Progress};

use super::calls::{Calls, Release};
use super::checker::{Checker, Runner};
use super::clock::Slot;
use super::inversions::Locks;
use super::kernel::{self, Channel, Kernel};
use super::refine::Refiner;
use super::segment::{Boundary, Intake, Reader};

/// Beyond so many threads that have ended unnoticed, a new one takes the slot of the oldest. That can only hide races.
const MOST_IDLE_SLOTS: usize = 512;

/// At one time, releases come before acquires.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Release,
    Acquire,
}

/// One stream.
struct Lane<'a> {
    reader: Reader<'a>,
    runner: Runner,
    /// The node that the thread is in, until it ends.
    node: Option<NodeId>,
    /// The atomic that ends the segment has begun.
    in_atomic: bool,
    /// The system call that it is in, until that brings data.
    syscall: Option<u32>,
    is_blocked: bool,
}

pub struct Sweep<'a, 'g> {
    pub checker: Checker<'a, 'g>,
    pub locks: Locks,
    intake: Intake<'g>,
    calls: Calls,
    kernel: Kernel,
    refiner: Refiner,
    /// For each slot, its last position so far.
    positions: Vec<u64>,
    idle_slots: VecDeque<Slot>,
    bytes_read: u64,
}

impl<'a, 'g> Sweep<'a, 'g> {
    pub fn new(checker: Checker<'a, 'g>, intake: Intake<'g>) -> Self {
        let (locks, kernel, refiner, positions, idle_slots) = Default::default();
        let calls = Calls::new(intake.graph);
        Self { checker, locks, intake, calls, kernel, refiner, positions, idle_slots, bytes_read: 0 }
    }

    /// Says whether the buffers of all system calls were checked whole.
    pub fn run(&mut self, recording: &'g Recording, progress: Progress<'_>) -> bool {
        let (cursors, total) = self.intake.graph.cursors(recording);
        let lane = |cursor| {
            let (reader, runner) = (Reader::new(cursor), Runner::default());
            Lane { reader, runner, node: None, in_atomic: false, syscall: None, is_blocked: false }
        };
        let mut lanes: Vec<_> = cursors.into_iter().map(lane).collect();
        let first = |(index, lane)| Reverse((self.open(lane, 0), index));
        let mut waiting: BinaryHeap<_> = lanes.iter_mut().enumerate().map(first).collect();
        let mut shown = 0;
        while let Some(mut soonest) = waiting.peek_mut() {
            let Reverse((_, index)) = *soonest;
            match self.step(&mut lanes[index]) {
                Some(due) => *soonest = Reverse((due, index)),
                None => drop(PeekMut::pop(soonest)),
            }
            if std::mem::replace(&mut shown, self.bytes_read) != self.bytes_read {
                progress(shown, total);
            }
        }
        !self.checker.shadow.has_skipped_buffer && !lanes.iter().any(|lane| lane.reader.segment.has_cut_buffer)
    }

    /// Starts the lane's next segment, and gives when it ends.
    fn open(&mut self, lane: &mut Lane<'g>, start: Stamp) -> (Stamp, Phase) {
        let sites = &mut *self.checker.sites;
        lane.reader.read(self.intake, sites, start, |bytes| self.bytes_read += bytes);
        if lane.node.is_some() {
            let position = self.positions[lane.runner.slot as usize] + 1;
            let segment = &mut lane.reader.segment;
            self.refiner.refine(segment, sites, position);
            self.checker.open(segment, &lane.runner);
            self.positions[lane.runner.slot as usize] = segment.positions.end - 1;
            let stops = matches!(segment.boundary, Boundary::End | Boundary::Lost | Boundary::Start);
            if stops && lane.syscall.is_some_and(|number| kernel::channels(number).0 == [Channel::Readiness]) {
                self.release(lane, Channel::Unfinished);
            }
        }
        let segment = &lane.reader.segment;
        let releases = matches!(
            segment.boundary,
            Boundary::Call | Boundary::Atomic { .. } | Boundary::SystemCall(_) | Boundary::Output(_) | Boundary::End
        );
        (segment.end, if releases { Phase::Release } else { Phase::Acquire })
    }

    /// Ends the lane's segment, and gives when its next step is due.
    fn step(&mut self, lane: &mut Lane<'g>) -> Option<(Stamp, Phase)> {
        let segment = &mut lane.reader.segment;
        let (boundary, node, now) = (segment.boundary, segment.node, segment.end);
        if let (Boundary::Atomic { address, size, site, after }, true) = (boundary, lane.in_atomic) {
            for point in self.checker.atomic_points(address, size, site, 0) {
                self.checker.flags.acquire(point, Rc::make_mut(&mut lane.runner.clock));
            }
            lane.in_atomic = false;
            return Some(self.open(lane, after));
        }
        if lane.node.is_some() {
            self.checker.close(segment, &mut lane.runner);
            segment.renewed.iter().for_each(|&address| self.locks.renew(address));
        }
        match boundary {
            Boundary::Atomic { address, size, site, after } => {
                self.checker.begin_atomic(segment, &mut lane.runner, address, size, site);
                lane.in_atomic = true;
                return Some((after, Phase::Acquire));
            }
            Boundary::Start => {
                self.lose_thread(lane);
                let graph = self.intake.graph;
                let bytes = self.checker.memory.start_thread(graph.node(node).thread, graph.thread_of(node), now);
                self.checker.marks.renew(&bytes);
                self.start_thread(lane, node);
            }
            Boundary::Call => {
                self.end_node(&lane.runner, node);
                lane.is_blocked = true;
            }
            Boundary::Return => {
                self.calls.acquire(node, &mut lane.runner.clock);
                self.locks.start_node(self.intake.graph, &self.checker.memory, node, lane.runner.slot);
                (lane.node, lane.is_blocked) = (Some(node), false);
            }
            Boundary::SystemCall(number) => {
                kernel::channels(number).0.iter().for_each(|&channel| self.release(lane, channel));
                (lane.syscall, lane.is_blocked) = (Some(number), true);
            }
            Boundary::SystemReturn => {
                let channels = lane.syscall.take().map_or(&[][..], |number| kernel::channels(number).1);
                channels.iter().for_each(|&channel| self.acquire(lane, channel));
                lane.is_blocked = false;
            }
            Boundary::Handler => self.acquire(lane, Channel::Signals),
            Boundary::Input(file, ..) => {
                Channel::of_input(self.intake.graph, file).for_each(|channel| self.acquire(lane, channel));
                lane.syscall = None;
            }
            Boundary::Output(file) => {
                Channel::of_output(self.intake.graph, file).for_each(|channel| self.release(lane, channel));
            }
            Boundary::Time => {}
            Boundary::End => {
                self.checker.memory.end_thread(self.intake.graph.thread_of(node), now);
                self.end_thread(lane);
            }
            Boundary::Lost => {
                self.lose_thread(lane);
                return None;
            }
        }
        Some(self.open(lane, now))
    }

    fn release(&mut self, lane: &Lane<'_>, channel: Channel) {
        let Runner { slot, ref clock, .. } = lane.runner;
        self.kernel.release(channel, clock, slot, self.positions[slot as usize]);
    }

    fn acquire(&mut self, lane: &mut Lane<'_>, channel: Channel) {
        self.kernel.acquire(channel, Rc::make_mut(&mut lane.runner.clock));
    }

    fn end_node(&mut self, runner: &Runner, node: NodeId) {
        let position = self.positions[runner.slot as usize];
        self.calls.release(node, || Release { clock: Rc::clone(&runner.clock), slot: runner.slot, position });
    }

    fn start_thread(&mut self, lane: &mut Lane<'_>, node: NodeId) {
        let mut clock = Rc::default();
        self.calls.acquire(node, &mut clock);
        let is_known = |&slot: &Slot| clock.get(slot).certain >= self.positions[slot as usize];
        let oldest = (self.idle_slots.len() >= MOST_IDLE_SLOTS).then_some(0);
        let idle = self.idle_slots.iter().position(is_known).or(oldest);
        let slot = idle.and_then(|index| self.idle_slots.remove(index)).unwrap_or_else(|| {
            self.positions.push(0);
            self.positions.len() as Slot - 1
        });
        self.locks.start_thread(slot);
        (lane.runner, lane.node, lane.syscall, lane.is_blocked) =
            (Runner { slot, clock, before_exit: None }, Some(node), None, false);
    }

    fn end_thread(&mut self, lane: &mut Lane<'_>) {
        if let Some(node) = lane.node.take() {
            self.end_node(&lane.runner, self.intake.graph.thread_of(node).nodes.last);
            self.idle_slots.push_back(std::mem::take(&mut lane.runner).slot);
        }
    }

    /// The log of the lane's thread stops, if it has one.
    fn lose_thread(&mut self, lane: &mut Lane<'_>) {
        let is_whole = lane.is_blocked && self.intake.graph.damage.is_empty();
        self.checker.judge.log_has_stopped |= lane.node.is_some() && !is_whole;
        self.end_thread(lane);
    }
}
