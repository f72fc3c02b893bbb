//! Runs a random program, and notes beside its events what is true of it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use fastrand::Rng;
use inspector_format::PAGE_SIZE;
use inspector_format::event::{Access, Event, Opening};
use inspector_format::sync_op::{ObjectKind, SyncOp};
use inspector_graph::NodeName;

use crate::script::Script;

pub const MEMORY: u64 = 0x1000_0000;
pub const PAGES: u64 = 3;
const MUTEX: u64 = 0x100;
const COND: u64 = 0x200;
const RWLOCK: u64 = 0x300;
const SEMAPHORE: u64 = 0x400;
const BARRIER: u64 = 0x500;

#[derive(Clone, Copy)]
pub struct Shape {
    pub threads: u32,
    pub steps: usize,
    /// Whether writes are made without the mutex too, and whether some are contested or loose.
    pub racy: bool,
}

pub struct TrueWrite {
    /// Several for a loose page.
    pub nodes: Vec<NodeName>,
    pub bytes: Range<u64>,
    pub certain: bool,
}

#[derive(Default)]
pub struct Truth {
    /// Every control edge, and an edge from each release to each acquire of it.
    pub order: Vec<(NodeName, NodeName)>,
    pub writes: Vec<TrueWrite>,
    /// The bytes that each node may have read, and whether it certainly read some of them.
    pub reads: Vec<(NodeName, Range<u64>, bool)>,
}

#[derive(Default, Clone, PartialEq)]
enum State {
    #[default]
    Running,
    Locking,
    /// Holds the signals since the wait began.
    Waiting(Vec<NodeName>),
    AtBarrier,
    /// Holds the arrivals of the round.
    Leaving(Vec<NodeName>),
    Joined,
}

#[derive(Default)]
struct Thread {
    index: u32,
    state: State,
    /// For each open page, the nodes so far in which it has been loose, if it is.
    open: BTreeMap<u64, Option<usize>>,
}

pub struct Simulation {
    pub script: Script,
    pub truth: Truth,
    rng: Rng,
    shape: Shape,
    threads: Vec<Thread>,
    mutex_holder: Option<u32>,
    unlocks: Vec<NodeName>,
    writer: Option<u32>,
    readers: BTreeSet<u32>,
    exclusive_unlocks: Vec<NodeName>,
    shared_unlocks: Vec<NodeName>,
    posts: Vec<NodeName>,
    arrivals: Vec<NodeName>,
}

impl Simulation {
    pub fn run(seed: u64, shape: Shape) -> Self {
        let mut simulation = Self {
            script: Script::new(),
            truth: Truth::default(),
            rng: Rng::with_seed(seed),
            shape,
            threads: vec![Thread::default()],
            mutex_holder: None,
            unlocks: Vec::new(),
            writer: None,
            readers: BTreeSet::new(),
            exclusive_unlocks: Vec::new(),
            shared_unlocks: Vec::new(),
            posts: Vec::new(),
            arrivals: Vec::new(),
        };
        let value = simulation.barrier_count() as u32;
        simulation.script.event(0, Event::ObjectInit { kind: ObjectKind::Barrier, address: BARRIER, value, site: 0 });
        for _ in 0..shape.steps {
            let thread = simulation.rng.u32(..simulation.threads.len() as u32);
            simulation.step(thread);
        }
        simulation
    }

    fn barrier_count(&self) -> usize {
        (self.shape.threads as usize / 2).max(2)
    }

    fn node(&self, thread: u32) -> NodeName {
        NodeName { thread, index: self.threads[thread as usize].index }
    }

    fn call(&mut self, thread: u32, op: SyncOp, object: u64, state: State) -> NodeName {
        self.script.call(thread, op, object, MUTEX);
        self.threads[thread as usize].state = state;
        self.node(thread)
    }

    fn finish(&mut self, thread: u32, error: u8, acquired: Vec<NodeName>) {
        if self.rng.u8(..4) == 0 {
            self.script.event(thread, Event::CloseAll {});
            self.threads[thread as usize].open.clear();
        }
        self.script.finish(thread, error);
        let before = self.node(thread);
        self.threads[thread as usize].index += 1;
        self.threads[thread as usize].state = State::Running;
        let node = self.node(thread);
        self.truth.order.extend(acquired.into_iter().chain([before]).map(|release| (release, node)));
        for (&page, loose) in &self.threads[thread as usize].open {
            self.truth.reads.push((node, page..page + PAGE_SIZE, false));
            loose.iter().for_each(|&write| self.truth.writes[write].nodes.push(node));
        }
    }

    /// A call that returns at once. Gives the node that it ends.
    fn sync(&mut self, thread: u32, op: SyncOp, object: u64, error: u8, acquired: Vec<NodeName>) -> NodeName {
        let node = self.call(thread, op, object, State::Running);
        self.finish(thread, error, acquired);
        node
    }

    fn step(&mut self, thread: u32) {
        match self.threads[thread as usize].state.clone() {
            State::Running if self.rng.bool() => self.access(thread),
            State::Running => self.synchronise(thread),
            State::Locking if self.mutex_holder.is_none() => {
                self.mutex_holder = Some(thread);
                self.finish(thread, 0, self.unlocks.clone());
            }
            State::Waiting(signals) if self.mutex_holder.is_none() && self.rng.u8(..3) == 0 => {
                self.mutex_holder = Some(thread);
                let (error, signals) = if self.rng.u8(..4) == 0 { (110, Vec::new()) } else { (0, signals) };
                self.finish(thread, error, [signals, self.unlocks.clone()].concat());
            }
            State::Leaving(arrivals) => self.finish(thread, 0, arrivals),
            _ => {}
        }
    }

    fn synchronise(&mut self, thread: u32) {
        let holds_mutex = self.mutex_holder == Some(thread);
        let holds_rwlock = self.writer == Some(thread) || self.readers.contains(&thread);
        match self.rng.u8(..12) {
            0..=7 if holds_mutex => {
                let node = if self.rng.u8(..5) == 0 {
                    self.call(thread, SyncOp::CondTimedWait, COND, State::Waiting(Vec::new()))
                } else {
                    self.sync(thread, SyncOp::MutexUnlock, MUTEX, 0, Vec::new())
                };
                self.unlocks.push(node);
                self.mutex_holder = None;
            }
            0..=5 if self.threads.len() < self.shape.threads as usize => {
                let child = self.threads.len() as u32;
                let creator = self.sync(thread, SyncOp::Create, child.into(), 0, Vec::new());
                self.threads.push(Thread::default());
                self.script.start(child, child);
                self.truth.order.push((creator, self.node(child)));
            }
            0 | 1 => drop(self.call(thread, SyncOp::MutexLock, MUTEX, State::Locking)),
            2 => drop(self.sync(thread, SyncOp::MutexUnlock, MUTEX, 1, Vec::new())),
            3 | 4 if holds_rwlock => {
                let node = self.sync(thread, SyncOp::RwUnlock, RWLOCK, 0, Vec::new());
                if self.readers.remove(&thread) {
                    self.shared_unlocks.push(node)
                } else {
                    self.exclusive_unlocks.push(node)
                }
                self.writer = None;
            }
            3 | 4 if self.writer.is_none() && self.readers.is_empty() && self.rng.bool() => {
                self.writer = Some(thread);
                let acquired = [self.exclusive_unlocks.clone(), self.shared_unlocks.clone()].concat();
                self.sync(thread, SyncOp::WriteLock, RWLOCK, 0, acquired);
            }
            3 if self.writer.is_none() => {
                self.readers.insert(thread);
                self.sync(thread, SyncOp::ReadLock, RWLOCK, 0, self.exclusive_unlocks.clone());
            }
            5 if self.rng.bool() => drop(self.sync(thread, SyncOp::SemWait, SEMAPHORE, 0, self.posts.clone())),
            6 if self.rng.bool() => self.arrive(thread),
            7 if self.rng.u8(..16) == 0 => self.join(thread),
            8 | 9 => {
                let node = self.sync(thread, SyncOp::SemPost, SEMAPHORE, 0, Vec::new());
                self.posts.push(node);
            }
            10 => {
                let node = self.sync(thread, SyncOp::CondBroadcast, COND, 0, Vec::new());
                for other in &mut self.threads {
                    if let State::Waiting(signals) = &mut other.state {
                        signals.push(node);
                    }
                }
            }
            _ => drop(self.sync(thread, SyncOp::SemTryWait, SEMAPHORE, 11, Vec::new())),
        }
    }

    fn arrive(&mut self, thread: u32) {
        let node = self.call(thread, SyncOp::BarrierWait, BARRIER, State::AtBarrier);
        self.arrivals.push(node);
        if self.arrivals.len() == self.barrier_count() {
            let arrivals = std::mem::take(&mut self.arrivals);
            arrivals
                .iter()
                .for_each(|arrival| self.threads[arrival.thread as usize].state = State::Leaving(arrivals.clone()));
            self.finish(thread, 0, arrivals);
        }
    }

    fn join(&mut self, thread: u32) {
        let other = self.rng.u32(..self.threads.len() as u32);
        if other != thread && self.threads[other as usize].state == State::Running && self.mutex_holder != Some(other) {
            self.script.end(other);
            self.threads[other as usize].state = State::Joined;
            self.sync(thread, SyncOp::Join, crate::script::stack(other), 0, vec![self.node(other)]);
        }
    }

    fn open(&mut self, thread: u32, first: u64, pages: u64, loose: bool) {
        self.script.open(thread, first, pages, if loose { Opening::Loose } else { Opening::Diffed });
        let node = self.node(thread);
        for page in (0..pages).map(|page| first + page * PAGE_SIZE) {
            self.threads[thread as usize].open.insert(page, loose.then_some(self.truth.writes.len()));
            self.truth.reads.push((node, page..page + PAGE_SIZE, false));
            self.truth.writes.extend(loose.then(|| TrueWrite {
                nodes: vec![node],
                bytes: page..page + PAGE_SIZE,
                certain: false,
            }));
        }
    }

    fn access(&mut self, thread: u32) {
        let node = self.node(thread);
        let page = MEMORY + self.rng.u64(..PAGES) * PAGE_SIZE;
        // A few bytes at each end of a page, so that accesses meet often and buffers cross pages.
        let address = page + [0, 64, PAGE_SIZE - 8][self.rng.usize(..3)] + self.rng.u64(..4);
        let length = [1, 4, 12, PAGE_SIZE + 8][self.rng.usize(..4)];
        let may_write = self.shape.racy || self.mutex_holder == Some(thread);
        match self.rng.u8(..10) {
            0..=5 if may_write => {
                let (bits, certain) = (self.rng.u64(1..16), !self.shape.racy || self.rng.u8(..5) != 0);
                self.script.changed(thread, address, bits, !certain);
                let bytes = (0..4).filter(|bit| bits >> bit & 1 != 0).map(|bit| address + bit);
                self.truth.writes.extend(bytes.map(|byte| TrueWrite {
                    nodes: vec![node],
                    bytes: byte..byte + 1,
                    certain,
                }));
            }
            6 if may_write => {
                self.script.event(thread, Event::Kernel { address, length, access: Access::Write, site: 0 });
                self.truth.writes.push(TrueWrite {
                    nodes: vec![node],
                    bytes: address..address + length,
                    certain: true,
                });
            }
            0 | 7 => {
                self.script.event(thread, Event::Kernel { address, length, access: Access::Read, site: 0 });
                self.truth.reads.push((node, address..address + length, true));
            }
            1 | 8 => {
                self.open(thread, page, 1, false);
                self.script.event(thread, Event::Touch { address, access: Access::Read, site: 0 });
                self.truth.reads.push((node, page..page + PAGE_SIZE, true));
            }
            2 | 9 if self.rng.bool() => {
                let (pages, loose) = (self.rng.u64(1..3), self.shape.racy && self.rng.bool());
                self.open(thread, page, pages, loose);
            }
            _ => {
                self.script.event(thread, Event::Close { address: page, pages: 1 });
                self.threads[thread as usize].open.remove(&page);
            }
        }
    }
}
