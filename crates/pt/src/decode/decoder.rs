//! Decodes pieces in any order, on one thread or on all processors.

use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;

use rustc_hash::FxHashMap;

use super::flow::{Gap, Run, Turn, Visitor};
use super::hide::{Filter, Hiding};
use super::trace::{Label, Trace};
use super::walk::{Code, Walker};

/// The packets that a thread takes at a time.
const BATCH_BYTES: usize = 48 << 10;
/// How far a thread may get ahead of the consumer.
const WAITING_BATCHES: usize = 32;
const MOST_SPACES: usize = 16;
const MOST_CURSORS: usize = 1024;

#[derive(Default)]
struct Cursor {
    /// The piece that goes on from here.
    next: usize,
    walker: Walker,
    hiding: Hiding,
}

pub struct Decoder<'a> {
    trace: &'a Trace,
    /// By space.
    code: FxHashMap<u32, Code<'a>>,
    /// By stream.
    cursors: FxHashMap<u32, Cursor>,
}

impl<'a> Decoder<'a> {
    pub fn new(trace: &'a Trace) -> Self {
        Self { trace, code: FxHashMap::default(), cursors: FxHashMap::default() }
    }

    /// Visits the flow of the piece at `index`. What lies between it and the last PSB is decoded first, in silence.
    pub fn decode(&mut self, index: usize, visitor: &mut impl Visitor) {
        let pieces = &self.trace.pieces;
        let piece = &pieces[index];
        if piece.bytes.is_empty() {
            return visitor.turn(Turn::Gap(Gap::Lost));
        }
        let bytes = &self.trace.streams[piece.stream as usize].bytes;
        let goes_on = |cursor: &Cursor| cursor.next <= index && pieces[cursor.next - 1].sync == piece.sync;
        let mut cursor = self.cursors.remove(&piece.stream).filter(goes_on).unwrap_or_else(|| {
            let next = pieces.partition_point(|other| (other.stream, other.sync) < (piece.stream, piece.sync));
            let mut cursor = Cursor { next, ..Cursor::default() };
            self.walk(&mut cursor, &bytes[piece.sync..pieces[next].bytes.start], pieces[next].label, &mut ());
            cursor
        });
        for earlier in &pieces[cursor.next..index] {
            self.walk(&mut cursor, &bytes[earlier.bytes.clone()], earlier.label, &mut ());
        }
        self.walk(&mut cursor, &bytes[piece.bytes.clone()], piece.label, visitor);
        if self.cursors.len() == MOST_CURSORS {
            self.cursors.clear();
        }
        self.cursors.insert(piece.stream, Cursor { next: index + 1, ..cursor });
    }

    fn walk(&mut self, cursor: &mut Cursor, packets: &[u8], label: Label, visitor: &mut impl Visitor) {
        if self.code.len() > MOST_SPACES {
            self.code.retain(|&space, _| space == label.space);
        }
        let code = self.code.entry(label.space).or_default();
        code.show(self.trace.mappings_of(label));
        match &self.trace.runtime {
            Some(runtime) => {
                cursor.walker.walk(packets, code, &mut Filter { runtime, state: &mut cursor.hiding, visitor })
            }
            None => cursor.walker.walk(packets, code, visitor),
        }
    }
}

/// What one thread makes of some consecutive flow.
pub trait Batch: Visitor + Default + Send {
    /// Comes before the flow of each piece.
    fn begin(&mut self, _label: Label) {}

    /// Whether to hand it over now, and go on in a new one.
    fn is_full(&self) -> bool {
        false
    }
}

struct Producer<B> {
    batch: B,
    /// With whether it ends the thread's share of pieces.
    sender: SyncSender<(B, bool)>,
}

impl<B: Batch> Producer<B> {
    /// Says whether anyone is listening.
    #[cold]
    fn send(&mut self, is_last: bool) -> bool {
        self.sender.send((std::mem::take(&mut self.batch), is_last)).is_ok()
    }
}

impl<B: Batch> Visitor for Producer<B> {
    #[inline(always)]
    fn run(&mut self, run: Run<'_>) {
        self.batch.run(run);
        if self.batch.is_full() {
            self.send(false);
        }
    }

    fn turn(&mut self, turn: Turn) {
        self.batch.turn(turn);
    }
}

impl Trace {
    /// Decodes the pieces at `indices` on all processors. `consume` gets the batches in order, until it fails.
    pub fn decode<B: Batch, E>(&self, indices: &[usize], mut consume: impl FnMut(B) -> Result<(), E>) -> Result<(), E> {
        let mut bytes = 0;
        let shares = indices.split_inclusive(|&index| {
            bytes = bytes % BATCH_BYTES + self.pieces[index].bytes.len().min(BATCH_BYTES);
            bytes >= BATCH_BYTES
        });
        let shares: &[&[usize]] = &shares.collect::<Vec<_>>();
        let threads = thread::available_parallelism().map_or(1, usize::from).min(shares.len());
        let produce = |first: usize, sender| {
            let (mut decoder, mut producer) = (Decoder::new(self), Producer { batch: B::default(), sender });
            shares.iter().skip(first).step_by(threads).all(|&share| {
                for &index in share {
                    producer.batch.begin(self.pieces[index].label);
                    decoder.decode(index, &mut producer);
                }
                producer.send(true)
            })
        };
        thread::scope(|scope| {
            let start = |first| {
                let (sender, receiver) = sync_channel(WAITING_BATCHES);
                thread::Builder::new().spawn_scoped(scope, move || produce(first, sender)).map(|_| receiver)
            };
            let Ok(receivers) = (0..threads).map(start).collect::<Result<Vec<_>, _>>() else {
                return self.decode_alone(indices, consume);
            };
            for receiver in receivers.iter().cycle().take(shares.len()) {
                for (batch, is_last) in receiver {
                    consume(batch)?;
                    if is_last {
                        break;
                    }
                }
            }
            Ok(())
        })
    }

    /// For when no thread can be started.
    #[cold]
    fn decode_alone<B: Batch, E>(
        &self,
        indices: &[usize],
        mut consume: impl FnMut(B) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut decoder = Decoder::new(self);
        indices.iter().try_for_each(|&index| {
            let mut batch = B::default();
            batch.begin(self.pieces[index].label);
            decoder.decode(index, &mut batch);
            consume(batch)
        })
    }
}
