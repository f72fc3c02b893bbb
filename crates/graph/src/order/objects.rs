//! The state of each synchronisation object, and what each [`Effect`] does with it.

use std::collections::VecDeque;

use inspector_format::Stamp;
use inspector_format::cut::{Cut, Hold};
use inspector_format::event::INTERRUPTED;
use inspector_format::sync_op::{EOWNERDEAD, Effect, ObjectKind, SyncOp};
use rustc_hash::FxHashMap;

use super::Order;
use super::aged::Aged;
use super::linker::{Gathered, Linker};
use super::tree::Tree;
use crate::scan::Life;
use crate::{Call, Node, NodeId, Thread, Turn};

#[derive(Default)]
struct Lock {
    last_release: Option<NodeId>,
    /// The node with which the exclusive hold began, and how often its thread has locked.
    holder: Option<(NodeId, u32)>,
    /// Whether a thread has been seen to take it while holding it.
    is_recursive: bool,
    /// The log of shared releases, and where those since the last exclusive hold start.
    shared: Option<(u32, u32)>,
}

struct Semaphore {
    log: u32,
    /// All that the first `gathered` posts know.
    tree: Tree,
    gathered: u32,
}

#[derive(Default)]
struct Barrier {
    count: Option<u32>,
    pending: VecDeque<NodeId>,
    log: Option<u32>,
}

/// A thread's index and an object's address.
type Party = (u32, u64);

pub struct Objects<'a> {
    linker: Linker<'a>,
    locks: FxHashMap<u64, Lock>,
    shared_holds: FxHashMap<Party, (NodeId, u32)>,
    notifications: FxHashMap<u64, u32>,
    /// The log of notifications, and its length when the wait began.
    waits: FxHashMap<Party, (u32, u32)>,
    semaphores: FxHashMap<u64, Semaphore>,
    /// By thread and log, how many posts the thread has acquired, and the last tree that it got from them.
    posts_taken: FxHashMap<(u32, u32), (u32, Tree)>,
    barriers: FxHashMap<u64, Barrier>,
    /// The round that a thread has been counted into but has not yet left.
    rounds: FxHashMap<Party, Gathered>,
    /// By the number of the new thread.
    creations: FxHashMap<u64, NodeId>,
    /// By thread, its last node that has a clock.
    reached: Vec<Option<NodeId>>,
    /// Present if the start of the run has aged out, up to this stamp.
    aged: Option<(Stamp, Aged)>,
}

impl<'a> Objects<'a> {
    pub fn new(threads: &'a mut [Thread], nodes: &'a mut [Node], cut: &Cut) -> Self {
        let mut objects = Self {
            reached: vec![None; threads.len()],
            linker: Linker::new(threads, nodes, cut.horizon.is_some()),
            locks: FxHashMap::default(),
            shared_holds: FxHashMap::default(),
            notifications: FxHashMap::default(),
            waits: FxHashMap::default(),
            semaphores: FxHashMap::default(),
            posts_taken: FxHashMap::default(),
            barriers: FxHashMap::default(),
            rounds: FxHashMap::default(),
            creations: FxHashMap::default(),
            aged: cut.horizon.map(|horizon| (horizon, Aged::default())),
        };
        for &Hold { thread, object, shared, depth } in &cut.holds {
            let Ok(index) = objects.linker.threads.binary_search_by_key(&thread, |thread| thread.number) else {
                continue;
            };
            let hold = (objects.linker.threads[index].nodes.first, depth);
            if shared {
                objects.shared_holds.insert((index as u32, object), hold);
            } else {
                objects.locks.insert(object, Lock { holder: Some(hold), is_recursive: depth > 1, ..Lock::default() });
            }
        }
        objects
    }

    /// Whether `node` had ended by the horizon, so that the holds of the cut already allow for its call.
    fn has_aged(&self, node: NodeId) -> bool {
        self.aged.as_ref().is_some_and(|&(horizon, _)| {
            let Node { end, thread, .. } = *self.linker.node(node);
            end <= horizon && node == self.linker.threads[thread as usize].nodes.first
        })
    }

    /// Marks `node` if a release that it acquired may have aged out.
    #[cold]
    fn mark_if_aged(&mut self, node: NodeId) -> Option<()> {
        let Node { thread, .. } = *self.linker.node(node);
        let Thread { nodes, creator, .. } = self.linker.threads[thread as usize];
        let lacks_release = if node == nodes.first {
            creator.is_none()
        } else {
            let Node { call, end, .. } = *self.linker.node(node.previous());
            let (call, began_before) = (call.filter(Call::acquires)?, self.has_aged(node.previous()));
            let joined = self.linker.order.handles.thread(call.object, end).is_some();
            self.aged.as_mut()?.1.lacks_release(thread, &call, began_before, joined)
        };
        self.aged.as_mut().map(|(_, aged)| aged.acquires.extend(lacks_release.then_some(node)))
    }

    pub fn clock_bytes(&self) -> usize {
        self.linker.order.clocks.bytes()
    }

    pub fn finish(mut self, turns: &[Turn]) -> Order {
        turns.iter().for_each(|turn| self.linker.hash_turn(turn));
        let mut order = self.linker.order;
        let exclusive = self.locks.iter().filter_map(|(&address, lock)| Some((address, lock.holder?.0)));
        let shared = self.shared_holds.iter().map(|(&(_, address), &(node, _))| (address, node));
        for (address, node) in exclusive.chain(shared) {
            order.holds.entry(address).or_default().push(node);
        }
        order
            .recursive_locks
            .extend(self.locks.iter().filter(|(_, lock)| lock.is_recursive).map(|(&address, _)| address));
        order.aged_acquires = self.aged.map(|(_, aged)| aged.acquires).unwrap_or_default();
        order.aged_acquires.sort_unstable();
        order.holds.values_mut().for_each(|holds| holds.sort_unstable());
        order
    }

    pub fn begin_or_end_life(&mut self, &Life { kind, address, value, after, .. }: &Life) {
        if let Some((_, aged)) = self.aged.as_mut().filter(|_| value.is_some()) {
            aged.renew(address);
        }
        match (kind, value) {
            (ObjectKind::Mutex | ObjectKind::RwLock | ObjectKind::Spin, Some(_)) => drop(self.locks.remove(&address)),
            (ObjectKind::Mutex | ObjectKind::RwLock | ObjectKind::Spin, None) => {
                // A later release may already belong to a new lock that needed no initialising.
                if let Some(lock) = self.locks.get_mut(&address) {
                    lock.last_release.take_if(|release| self.linker.node(*release).end <= after);
                }
            }
            (ObjectKind::Semaphore | ObjectKind::Once, Some(_)) => drop(self.semaphores.remove(&address)),
            (ObjectKind::Barrier, Some(count)) => self.barriers.entry(address).or_default().count = Some(count),
            _ => {}
        }
    }

    /// Gives `node` its clock, and returns its end.
    pub fn start(&mut self, node: NodeId) -> Stamp {
        let thread = self.linker.node(node).thread as usize;
        match self.reached[thread] {
            None => {
                let creator = self.creations.remove(&self.linker.threads[thread].number.into());
                self.linker.threads[thread].creator = creator;
                self.linker.acquire(node, creator);
            }
            Some(before) => {
                let Node { clock, call, .. } = *self.linker.node(before);
                self.linker.nodes[node.0 as usize].clock = clock;
                if let Some(call) = call {
                    self.acquire(node, &call);
                }
            }
        }
        self.linker.link(node);
        if self.aged.is_some() {
            self.mark_if_aged(node);
        }
        self.reached[thread] = Some(node);
        self.linker.node(node).end
    }

    /// Performs the release that ends `node`, and returns the start of the next node.
    pub fn end(&mut self, node: NodeId) -> Option<Stamp> {
        let call = self.linker.node(node).call?;
        self.linker.hash(node, u64::from(call.op as u8) << 8 | u64::from(call.error.unwrap_or(0)));
        if call.releases() {
            self.release(node, &call);
        }
        call.error.map(|_| self.linker.node(node.next()).start)
    }

    fn release(&mut self, node: NodeId, call: &Call) {
        let party = (self.linker.node(node).thread, call.object);
        let has_aged = self.has_aged(node);
        let logs = &mut self.linker.order.logs;
        match call.op.effect() {
            // Later releases of the lock may have aged out too.
            Effect::Unlock if has_aged => {}
            Effect::Unlock if call.op == SyncOp::RwUnlock && self.shared_holds.contains_key(&party) => {
                self.unlock_shared(node, party);
            }
            Effect::Unlock => self.unlock(node, call.object),
            effect @ (Effect::CondWait | Effect::AwaitNotify) => {
                let log = *self.notifications.entry(call.object).or_insert_with(|| logs.add_log());
                self.waits.insert(party, (log, logs.since(log, 0).end));
                if effect == Effect::CondWait && !has_aged {
                    self.unlock(node, call.second);
                }
            }
            Effect::Notify => {
                if let Some(&log) = self.notifications.get(&call.object) {
                    self.linker.log_release(log, node);
                }
            }
            Effect::Post => {
                let new = || Semaphore { log: logs.add_log(), tree: Tree::EMPTY, gathered: 0 };
                let log = self.semaphores.entry(call.object).or_insert_with(new).log;
                self.linker.log_release(log, node);
            }
            Effect::Barrier => self.barriers.entry(call.object).or_default().pending.push_back(node),
            Effect::Create => drop(self.creations.insert(call.object, node)),
            Effect::Lock | Effect::ReadLock | Effect::WriteLock | Effect::Take | Effect::Join => {}
        }
    }

    fn acquire(&mut self, node: NodeId, call: &Call) {
        let party = (self.linker.node(node).thread, call.object);
        let error = call.error.unwrap_or(0);
        match call.op.effect() {
            _ if error == INTERRUPTED => {}
            effect @ (Effect::CondWait | Effect::AwaitNotify) => {
                if let Some((log, start)) = self.waits.remove(&party).filter(|_| matches!(error, 0 | EOWNERDEAD)) {
                    self.linker.acquire_stretch(node, self.linker.order.logs.since(log, start));
                }
                if effect == Effect::CondWait && effect.acquires(error) {
                    self.lock(node, call.second, error);
                }
            }
            effect if !effect.acquires(error) => {}
            Effect::Lock | Effect::WriteLock => self.lock(node, call.object, error),
            Effect::ReadLock => {
                self.linker.acquire(node, self.locks.get(&call.object).and_then(|lock| lock.last_release));
                let (_, depth) = self.shared_holds.entry(party).or_insert((node, 0));
                *depth = depth.saturating_add(1);
            }
            Effect::Take => self.take(node, party),
            Effect::Barrier => self.leave_barrier(node, party),
            Effect::Join => {
                let joined = self.linker.order.handles.thread(call.object, self.linker.node(node.previous()).end);
                self.linker.acquire(node, joined.and_then(|thread| self.final_node(thread)));
            }
            Effect::Unlock | Effect::Notify | Effect::Post | Effect::Create => {}
        }
    }

    /// The last node of a thread, if the replay has come that far.
    fn final_node(&self, thread: u32) -> Option<NodeId> {
        self.reached[thread as usize].filter(|&node| node == self.linker.threads[thread as usize].nodes.last)
    }

    fn lock(&mut self, node: NodeId, address: u64, error: u8) {
        let lock = self.locks.entry(address).or_default();
        self.linker.acquire(node, lock.last_release);
        if let Some((log, start)) = &mut lock.shared {
            let stretch = self.linker.order.logs.since(*log, *start);
            *start = stretch.end;
            self.linker.acquire_stretch(node, stretch);
        }
        let holding_thread = lock.holder.map(|(since, _)| self.linker.node(since).thread);
        match &mut lock.holder {
            Some((_, depth)) if holding_thread == Some(self.linker.node(node).thread) => {
                (*depth, lock.is_recursive) = (depth.saturating_add(1), true)
            }
            holder => {
                *holder = Some((node, 1));
                // The holder of a robust mutex releases it by dying.
                let dead = holding_thread.filter(|_| error == EOWNERDEAD);
                self.linker.acquire(node, dead.and_then(|thread| self.final_node(thread)));
            }
        }
    }

    fn unlock(&mut self, node: NodeId, address: u64) {
        let lock = self.locks.entry(address).or_default();
        lock.last_release = Some(node);
        self.aged.iter_mut().for_each(|(_, aged)| aged.release(address));
        lock.holder = lock.holder.filter(|&(_, depth)| depth > 1).map(|(since, depth)| (since, depth - 1));
    }

    fn unlock_shared(&mut self, node: NodeId, party: Party) {
        if let Some((since, depth @ 2..)) = self.shared_holds.remove(&party) {
            self.shared_holds.insert(party, (since, depth - 1));
        }
        let lock = self.locks.entry(party.1).or_default();
        let (log, _) = *lock.shared.get_or_insert_with(|| (self.linker.order.logs.add_log(), 0));
        self.linker.log_release(log, node);
    }

    fn take(&mut self, node: NodeId, (thread, address): Party) {
        let Some(semaphore) = self.semaphores.get_mut(&address) else { return };
        let (taken, tree_taken) = self.posts_taken.entry((thread, semaphore.log)).or_default();
        let new_posts = self.linker.order.logs.since(semaphore.log, *taken);
        *taken = new_posts.end;
        if !self.linker.acquire_if_few(node, new_posts) {
            // Each post is gathered once, however many threads take it.
            let ungathered = self.linker.order.logs.since(semaphore.log, semaphore.gathered);
            (semaphore.tree, semaphore.gathered) = (self.linker.gather(semaphore.tree, ungathered), ungathered.end);
            let gathered = self.linker.keep(new_posts, semaphore.tree);
            self.linker.acquire_gathered(node, gathered, std::mem::replace(tree_taken, semaphore.tree));
        }
    }

    fn leave_barrier(&mut self, node: NodeId, party: Party) {
        if !self.rounds.contains_key(&party) {
            self.close_round(party);
        }
        if let Some(round) = self.rounds.remove(&party) {
            self.linker.acquire_gathered(node, round, Tree::EMPTY);
        }
    }

    fn close_round(&mut self, (thread, address): Party) {
        let linker = &mut self.linker;
        let Some(barrier) = self.barriers.get_mut(&address) else { return };
        let Some(own) = barrier.pending.iter().position(|&arrival| linker.node(arrival).thread == thread) else {
            return;
        };
        let count = barrier.count.map_or(usize::MAX, |count| count as usize).clamp(1, barrier.pending.len());
        // With more threads than the count, stamps can be in another order than arrivals. Who leaves was in the round.
        barrier.pending.swap(own, own.min(count - 1));
        let log = *barrier.log.get_or_insert_with(|| linker.order.logs.add_log());
        let start = linker.order.logs.since(log, 0).end;
        barrier.pending.range(..count).for_each(|&arrival| linker.log_release(log, arrival));
        let arrivals = linker.order.logs.since(log, start);
        let tree = linker.gather(Tree::EMPTY, arrivals);
        let round = linker.keep(arrivals, tree);
        self.rounds
            .extend(barrier.pending.drain(..count).map(|arrival| ((linker.node(arrival).thread, address), round)));
    }
}
