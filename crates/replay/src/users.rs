//! Which threads could use each page, and when they could write it. The runtime's page tracking sees all of that,
//! whatever the samples miss.

use std::ops::Range;

use inspector_format::event::{Access, Event, MapKind, Opening};
use inspector_format::{PAGE_SIZE, Stamp};
use inspector_graph::{Graph, Node, NodeId, RangeMap, Step};
use rustc_hash::FxHashMap;

/// A range is kept as aligned blocks of these sizes, as powers of two, so that a huge one takes little room.
const LEVELS: [u32; 6] = [12, 16, 21, 28, 36, 44];
const ADDRESSES: Range<u64> = 0..1 << 48;
/// Covers what stamps are pushed forward by, and counters that differ a little.
const SLACK: Stamp = 1 << 10;

/// Times in rising order, with gaps between them.
#[derive(Clone, Default)]
pub struct Times(pub Vec<Range<Stamp>>);

impl Times {
    /// `time` ends no earlier than those before it, nearly always.
    pub fn add(&mut self, mut time: Range<Stamp>, slack: Stamp) {
        time = time.start.saturating_sub(slack)..time.end.saturating_add(slack);
        while let Some(last) = self.0.pop_if(|last| last.end >= time.start) {
            time = last.start.min(time.start)..last.end.max(time.end);
        }
        self.0.push(time);
    }

    /// The parts that lie within `time`.
    pub fn within(&self, time: &Range<Stamp>) -> impl Iterator<Item = Range<Stamp>> {
        let later = self.0[self.0.partition_point(|it| it.end < time.start)..].iter();
        later.take_while(|it| it.start <= time.end).map(|it| it.start.max(time.start)..it.end.min(time.end))
    }
}

#[derive(Default)]
struct User {
    thread: u32,
    /// It was seen to open the page, which shows that the page is tracked.
    has_opened: bool,
    /// When it could write whenever it ran.
    writable: Times,
    /// When it may have been publishing changes, which it does in calls too.
    publishing: Times,
}

/// What threads other than a given one ever did with a page.
#[derive(Clone, Copy, Default)]
pub struct Others {
    pub read: bool,
    pub write: bool,
}

pub struct Users<'a> {
    graph: &'a Graph,
    /// By a block's address plus its level.
    blocks: FxHashMap<u64, Vec<User>>,
    /// Mappings that other processes may write, and that may be seen at two addresses.
    shared: RangeMap<()>,
    /// The pages that the thread being read has writable, and since when.
    open: RangeMap<Stamp>,
    thread: u32,
    /// Some events are missing.
    is_partial: bool,
}

impl<'a> Users<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        let is_partial = graph.cut.horizon.is_some() || !graph.damage.is_empty();
        let (blocks, shared, open) = Default::default();
        Self { graph, blocks, shared, open, thread: 0, is_partial }
    }

    fn each_user(&mut self, bytes: Range<u64>, mut visit: impl FnMut(&mut User)) {
        let (mut start, end) = (bytes.start / PAGE_SIZE * PAGE_SIZE, bytes.end.min(ADDRESSES.end));
        while start < end {
            let fits = |&shift: &u32| start.trailing_zeros() >= shift && start + (1 << shift) <= end;
            let level = LEVELS.iter().rposition(fits).unwrap_or(0);
            let users = self.blocks.entry(start + level as u64).or_default();
            if users.last().is_none_or(|user| user.thread != self.thread) {
                users.push(User { thread: self.thread, ..User::default() });
            }
            users.last_mut().into_iter().for_each(&mut visit);
            start += 1 << LEVELS[level];
        }
    }

    fn close(&mut self, bytes: Range<u64>, until: Stamp) {
        let mut closed = Vec::new();
        self.open.remove(bytes, |bytes, since| closed.push((bytes, since)));
        closed.into_iter().for_each(|(bytes, since)| self.each_user(bytes, |it| it.writable.add(since..until, SLACK)));
    }

    /// To be called after each thread's events.
    pub fn end_thread(&mut self) {
        self.close(ADDRESSES, Stamp::MAX);
    }

    pub fn add(&mut self, step: Step, event: &Event<'_>) {
        let (graph, node) = (self.graph, self.graph.node(step.node));
        let bytes = |address: u64, length: u64| address..address.saturating_add(length);
        let pages = |address: u64, count: u64| bytes(address, count.saturating_mul(PAGE_SIZE));
        // An event has no time of its own, but comes before the call that ends its node has returned.
        let next = || graph.nodes().get(step.node.0 as usize + 1).filter(|next| next.thread == node.thread);
        let until = if step.in_call { node.start } else { node.end };
        let written = match *event {
            Event::ThreadStart { .. } => {
                self.end_thread();
                return self.thread = node.thread;
            }
            Event::Open { address, pages: count, opening } => {
                self.close(pages(address, count), until);
                if opening != Opening::Read {
                    self.open.insert(pages(address, count), step.stamp);
                }
                return self.each_user(pages(address, count), |user| user.has_opened = true);
            }
            Event::Close { address, pages: count } => return self.close(pages(address, count), until),
            Event::CloseAll {} => return self.close(ADDRESSES, until),
            Event::Map { address, length, kind: MapKind::SharedFile | MapKind::SharedAnonymous, .. } => {
                return self.shared.insert(bytes(address, length), ());
            }
            Event::Changed { address, .. } => bytes(address, 1),
            Event::Kernel { address, length, access: Access::Write | Access::Update, .. }
            | Event::Input { address: address @ 1.., length, .. }
            | Event::Move { to: address, length, .. }
            | Event::Map { address, length, .. } => bytes(address, length),
            Event::Opaque { .. } => ADDRESSES,
            _ => return,
        };
        let time = step.stamp..next().map_or(Stamp::MAX, |next| next.start);
        self.each_user(written, |user| user.publishing.add(time.clone(), SLACK));
    }

    /// `None` for a page whose users are not all known.
    fn of(&self, address: u64) -> Option<impl Iterator<Item = &User>> {
        let block = move |(level, shift): (usize, u32)| self.blocks.get(&((address >> shift << shift) + level as u64));
        let blocks = LEVELS.into_iter().enumerate().map(block);
        let is_tracked = blocks.clone().flatten().flatten().any(|user| user.has_opened);
        (is_tracked && !self.is_partial && self.shared.get(address).is_none()).then(|| blocks.flatten().flatten())
    }

    pub fn others(&self, address: u64, thread: u32) -> Others {
        let Some(users) = self.of(address) else { return Others { read: true, write: true } };
        users.filter(|user| user.thread != thread).fold(Others::default(), |others, user| Others {
            read: true,
            write: others.write || !user.writable.0.is_empty() || !user.publishing.0.is_empty(),
        })
    }

    /// Whether the thread of `node` can see no other thread's change to the page of `address` during `time`.
    pub fn is_left_alone(&self, address: u64, node: NodeId, mut time: Range<Stamp>) -> bool {
        let (process, &Node { thread, start, .. }) = (&self.graph.process, self.graph.node(node));
        let is_isolated = !process.shared || process.switch.is_some_and(|switch| switch.stamp >= start);
        let has_copy = |user: &User| user.thread == thread && user.writable.within(&time).next().is_some();
        // A private copy may be dropped at any page trap, which shows all that was changed since the node began.
        if is_isolated && self.of(address).is_some_and(|mut users| users.any(has_copy)) {
            time.start = time.start.min(start);
        }
        let time = &time;
        let may_write = |user: &User| {
            user.publishing.within(time).next().is_some() || user.writable.within(time).any(|it| self.runs(user, it))
        };
        self.of(address).is_some_and(|users| !users.filter(|user| user.thread != thread).any(may_write))
    }

    fn runs(&self, user: &User, time: Range<Stamp>) -> bool {
        let inspector_graph::Span { first: NodeId(first), last: NodeId(last) } =
            self.graph.threads()[user.thread as usize].nodes;
        let nodes = &self.graph.nodes()[first as usize..=last as usize];
        let next = nodes.get(nodes.partition_point(|node| node.end.saturating_add(SLACK) < time.start));
        next.is_some_and(|node| node.start.saturating_sub(SLACK) <= time.end)
    }
}
