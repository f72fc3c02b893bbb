//! The first pass: cuts each stream into threads and nodes. Streams are read one after another, since nothing here
//! depends on how they interleave.

use inspector_format::Stamp;
use inspector_format::container::{Damage, Image, Recording};
use inspector_format::event::Event;
use inspector_format::sync_op::ObjectKind;
use rustc_hash::FxHashSet;

use crate::error::within;
use crate::parallel::piped;
use crate::stream::Stream;
use crate::{BuildError, Call, Node, NodeId, Process, Progress, Span, Tally, Thread, ThreadEnd, Turn, limits};

/// Touching fresh memory for the nodes is a third of the pass, so a second core takes them, this many at a time. Smaller
/// batches would come back for reuse while they are still in its cache.
const BATCH_NODES: usize = 1 << 15;
const BYTES_WORTH_A_THREAD: u64 = 1 << 20;

/// The start or end of a synchronisation object's life.
#[derive(Debug, Clone, Copy)]
pub struct Life {
    pub node: NodeId,
    /// The last stamp before it.
    pub after: Stamp,
    pub kind: ObjectKind,
    pub address: u64,
    /// What it was initialised with; `None` if it was destroyed.
    pub value: Option<u32>,
}

/// The part of a stream that made sense. Later passes read no further.
#[derive(Debug, Clone, Copy)]
pub struct StreamExtent {
    pub stream: u32,
    pub events: u64,
    pub start: Stamp,
}

#[derive(Default)]
pub struct Scan {
    pub threads: Vec<Thread>,
    pub lives: Vec<Life>,
    pub turns: Vec<Turn>,
    pub tally: Tally,
    pub streams: Vec<StreamExtent>,
    pub damage: Vec<Damage>,
    /// The newest nodes. Only the last can still change.
    batch: Vec<Node>,
    node_count: usize,
    numbers: FxHashSet<u32>,
    /// Whether the last of `threads` is in the current stream, and has not ended.
    running: bool,
    /// When the current stream's first thread started.
    first_stamp: Option<Stamp>,
    now: Stamp,
}

impl Scan {
    /// Also gives the nodes, by id.
    pub fn of(
        recording: &Recording,
        image: &Image,
        process: &Process,
        progress: Progress<'_>,
    ) -> Result<(Self, Vec<Node>), BuildError> {
        let (mut scan, mut nodes) = (Self::default(), Vec::new());
        let total = image.streams.values().flatten().map(|chunk| chunk.plain_bytes()).sum();
        piped(
            total >= BYTES_WORTH_A_THREAD,
            |send| scan.read_streams(recording, image, process, send, |done| progress(done, total)),
            |batch| nodes.extend(batch),
        )?;
        nodes.append(&mut scan.batch);
        scan.threads.sort_unstable_by_key(|thread| thread.number);
        for (index, thread) in scan.threads.iter().enumerate() {
            thread.nodes.nodes().for_each(|node| nodes[node.0 as usize].thread = index as u32);
        }
        Ok((scan, nodes))
    }

    /// `progress` is told the bytes read so far.
    fn read_streams(
        &mut self,
        recording: &Recording,
        image: &Image,
        process: &Process,
        send: &dyn Fn(Vec<Node>),
        mut progress: impl FnMut(u64),
    ) -> Result<(), BuildError> {
        let mut done = 0;
        for (&number, chunks) in &image.streams {
            let mut stream = Stream::new(recording, chunks);
            let mut events = 0;
            (self.running, self.first_stamp) = (false, None);
            loop {
                match self.read_chunk(&mut stream, process, &mut events, send) {
                    Ok(true) => done += stream.held_bytes() as u64,
                    Ok(false) => break,
                    Err(damage) => break self.damage.push(damage),
                }
                within(self.node_count, limits::NODES, "the number of nodes")?;
                within(self.threads.len(), limits::THREADS, "the number of threads")?;
                within(self.lives.len(), limits::NODES, "the number of synchronisation objects")?;
                within(self.turns.len(), limits::NODES, "the number of turns")?;
                progress(done);
            }
            self.streams.extend(self.first_stamp.map(|start| StreamExtent { stream: number, events, start }));
        }
        Ok(())
    }

    /// Says whether there was a chunk to read.
    fn read_chunk(
        &mut self,
        stream: &mut Stream<'_>,
        process: &Process,
        events: &mut u64,
        send: &dyn Fn(Vec<Node>),
    ) -> Result<bool, Damage> {
        let more = stream.next_chunk()?;
        while !stream.chunk_is_done() {
            stream.event().and_then(|event| self.add(&event, process)).ok_or_else(|| stream.malformed())?;
            *events += 1;
            if self.batch.len() == BATCH_NODES {
                let mut next = Vec::with_capacity(BATCH_NODES);
                next.extend(self.batch.pop());
                send(std::mem::replace(&mut self.batch, next));
            }
        }
        Ok(more)
    }

    /// `None` if the event cannot come at this point.
    #[inline(always)]
    fn add(&mut self, event: &Event<'_>, process: &Process) -> Option<()> {
        if let Event::ThreadStart { thread, tid, handle, stack, stack_size, routine, stamp } = *event {
            self.numbers.insert(thread).then_some(())?;
            (self.running, self.now) = (true, stamp);
            self.first_stamp.get_or_insert(stamp);
            let (nodes, stack) = (Span::of(self.start_node()), stack..stack.saturating_add(stack_size));
            self.threads.push(Thread {
                number: thread,
                tid,
                worker: tid,
                handle,
                stack,
                routine,
                nodes,
                resumed_at: None,
                creator: None,
                end: None,
            });
            return Some(());
        }
        self.tally.count(event, process);
        if !self.running {
            // A thread may settle its account after it has ended.
            return matches!(event, Event::Spent { .. }).then_some(());
        }
        // The searches of later passes rely on stamps that never fall along a thread.
        self.now = self.now.max(event.stamp().unwrap_or(0));
        let (id, after) = (NodeId(self.node_count as u32 - 1), self.now);
        let node = self.batch.last_mut()?;
        match *event {
            Event::Call { .. } if node.call.is_some() => return None,
            Event::Call { op, object, second, site, resumed, .. } => {
                node.call = Some(Call { op, object, second, site, resumed, error: None });
                node.end = self.now;
            }
            Event::Return { error, .. } => {
                node.call.as_mut()?.error = Some(error);
                self.threads.last_mut()?.nodes.last = self.start_node();
            }
            Event::ThreadEnd { how, code, site, syscall, .. } => {
                node.end = node.end.min(self.now);
                let syscall = syscall.and_then(|number| number.try_into().ok());
                self.threads.last_mut()?.end = Some(ThreadEnd { how, code, site, syscall });
                self.running = false;
            }
            Event::Turn { number } => self.turns.push(Turn { node: id, number, in_call: node.call.is_some() }),
            Event::Worker { tid } => self.threads.last_mut()?.worker = tid,
            Event::ObjectInit { kind, address, value, .. } => {
                self.lives.push(Life { node: id, after, kind, address, value: Some(value) });
            }
            Event::ObjectDestroy { kind, address, .. } => {
                self.lives.push(Life { node: id, after, kind, address, value: None });
            }
            _ => {}
        }
        Some(())
    }

    fn start_node(&mut self) -> NodeId {
        self.batch.push(Node { start: self.now, end: Stamp::MAX, call: None, thread: 0, clock: 0 });
        self.node_count += 1;
        NodeId(self.node_count as u32 - 1)
    }
}
