//! The collector's side of the channel: drains the rings into the recording until the program ends.

mod extras;

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use inspector_channel::{Channel, Ring, SLOTS, Slot};
use inspector_format::SiteId;
use inspector_format::note::{BranchSource, Note};
use inspector_format::trailer::BlockedThread;
use inspector_format::wire::Source;

use self::extras::Extras;
use crate::journal::Journal;
use crate::output::Output;
use crate::report::{Report, Switch};
use crate::symbols::Symboliser;
use crate::sys::futex;
use crate::traps::{self, Tally};

/// A stream's events are written once there are this many: fewer would compress badly.
const CHUNK_BYTES: usize = 256 << 10;

/// The most that is lost if the collector is killed.
const FLUSH_INTERVAL: Duration = Duration::from_millis(200);

/// Polls come quickly after an image starts, to open its modules before anything can delete them, and then slow down.
const SHORTEST_POLL: Duration = Duration::from_millis(1);
const LONGEST_POLL: Duration = Duration::from_millis(25);

/// Perf events cannot ring the doorbell, and lose what does not fit in their buffers.
const LONGEST_POLL_WITH_PERF: Duration = Duration::from_millis(4);

/// How long symbol look-ups may keep the collector from the rings.
const SYMBOL_SLICE: Duration = Duration::from_millis(2);

/// What is known of the program's process.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ProgramState {
    Running,
    Gone { wait_status: Option<u32> },
}

/// Turns one channel into one recording.
///
/// It starts no thread, because it may run in a copy of a program whose libc is not yet initialised.
pub struct Collector<'a> {
    channel: &'a Channel,
    output: &'a Output,
    journal: Journal<'a>,
    symboliser: Symboliser,
    /// Drained and not yet written, for each slot.
    events: Vec<Vec<u8>>,
    notes: Vec<u8>,
    last_flush: Instant,
    poll: Duration,
    report: Report,
    extras: Extras,
    tally: Tally,
    /// What a deterministic run has to tell the user at once, under `--quiet` too.
    alerts: Vec<String>,
}

impl<'a> Collector<'a> {
    /// The recording's clock starts now.
    pub fn new(channel: &'a Channel, output: &'a Output) -> Self {
        let settings = channel.settings();
        Self {
            channel,
            output,
            // The software tracer stores generated code, and samples hold registers.
            journal: Journal::new(output, settings.branches == BranchSource::Soft || settings.sample_period != 0),
            symboliser: Symboliser::default(),
            events: Vec::new(),
            notes: Vec::new(),
            last_flush: Instant::now(),
            poll: LONGEST_POLL,
            report: Report::default(),
            extras: Extras::default(),
            tally: Tally::default(),
            alerts: Vec::new(),
        }
    }

    /// Returns when the file is finished: the program has said that it is ending, or `program` says that it is gone.
    /// If writing fails, it calls `complain` at once and lets the program run on.
    pub fn run(mut self, program: impl Fn() -> ProgramState, complain: impl Fn(&str)) -> Report {
        let channel = self.channel;
        let wait_status = loop {
            // Each request is read before the drain, so that the drain sees all that was logged before the request.
            let doorbell = channel.doorbell.load(Ordering::Acquire);
            let state = program();
            let images_started = channel.images_started.load(Ordering::Acquire);
            if channel.ending.load(Ordering::Acquire) != 0 {
                break Some(channel.wait_status.load(Ordering::Acquire));
            }
            if let ProgramState::Gone { wait_status } = state {
                break wait_status;
            }
            if images_started != channel.images_ready.load(Ordering::Relaxed) {
                self.start_image(images_started, &complain);
            }
            let symbols_wait = self.report.images > 0 && self.keep_up();
            if self.report.images > 0 {
                self.attend_to_snapshots(&complain);
            }
            self.alerts.drain(..).for_each(|alert| complain(&alert));
            if self.complain_of_failure(&complain) {
                self.end_capture();
                self.release_program();
            }
            if !symbols_wait {
                futex::wait(&channel.doorbell, doorbell, self.poll);
                let longest = if self.extras.capture.is_some() { LONGEST_POLL_WITH_PERF } else { LONGEST_POLL };
                self.poll = longest.min(self.poll * 2);
            }
        };
        self.finish(wait_status);
        self.alerts.drain(..).for_each(|alert| complain(&alert));
        if self.report.images > 0 {
            self.report.traps = self.tally.write(channel, self.output.path(), &complain);
        }
        self.complain_of_failure(&complain);
        self.output.release();
        self.release_program();
        self.end_snapshots(&complain);
        self.report
    }

    fn at(&self, site: SiteId) -> String {
        self.symboliser.describe(site).map(|place| format!(" at {place}")).unwrap_or_default()
    }

    fn start_image(&mut self, images_started: u32, complain: impl Fn(&str)) {
        self.end_image();
        self.prepare_capture(complain);
        self.channel.threads.store(0, Ordering::Relaxed);
        self.channel.nodes.store(0, Ordering::Relaxed);
        publish(&self.channel.images_ready, images_started);
        self.journal.write(|writer| writer.image());
        self.symboliser.start_image();
        self.report.images += 1;
        self.report.switch = None;
        self.poll = SHORTEST_POLL;
    }

    fn end_image(&mut self) {
        if self.report.images == 0 {
            return;
        }
        // The threads of a killed program may log a little more before they die.
        const MOST_ROUNDS: usize = 4;
        for _ in 0..MOST_ROUNDS {
            if self.drain() == 0 {
                break;
            }
        }
        // The events first: they matter more, and a look-up in a large binary takes time.
        self.flush();
        while self.resolve_symbols() {}
        self.write_symbols();
        self.tally.take_rows(self.channel, &self.symboliser);
    }

    /// One round of work. Says whether sites still wait for their symbols.
    fn keep_up(&mut self) -> bool {
        let asked = self.channel.traps.asked.load(Ordering::Acquire);
        self.drain();
        traps::answer(self.channel, &self.symboliser, asked);
        self.keep_within_ring();
        let symbols_wait = self.resolve_symbols();
        if self.last_flush.elapsed() + LONGEST_POLL >= FLUSH_INTERVAL {
            self.flush();
            self.journal.calibrate();
        }
        symbols_wait
    }

    /// Returns the number of event bytes taken.
    fn drain(&mut self) -> usize {
        let slots = used_slots(self.channel);
        self.events.resize_with(slots.len().max(self.events.len()), Vec::new);
        let mut total = 0;
        for (stream, slot) in slots.iter().enumerate() {
            total += take(&slot.events, &mut self.events[stream]);
            if self.events[stream].len() >= CHUNK_BYTES {
                self.write_notes();
                self.write_events(stream);
            }
        }
        self.drain_notes();
        self.drain_capture();
        if self.notes.len() >= CHUNK_BYTES {
            self.write_notes();
        }
        total
    }

    fn drain_notes(&mut self) {
        let known = self.notes.len();
        take(&self.channel.notes, &mut self.notes);
        let (mut source, mut correction) = (Source(&self.notes[known..]), None);
        while let Ok(note) = Note::decode(&mut source) {
            correction = self.correct(note).or(correction);
            match note {
                Note::Image { pid, .. } => self.symboliser.set_process(pid),
                Note::Module { base, path, stamp } => self.symboliser.add_module(base, path, stamp),
                Note::Site { id, frames } => self.symboliser.add_site(id, frames),
                Note::Switch { reason, applied, site, .. } if self.report.wants_switch(applied) => {
                    self.report.switch = Some(Switch { reason, applied, place: self.symboliser.describe(site) });
                }
                Note::Irregular { cause, thread, site, .. } => {
                    self.report.is_irregular = true;
                    self.alerts.push(format!(
                        "this run is not deterministic: thread {thread} {}{}",
                        cause.deed(),
                        self.at(site)
                    ));
                }
                Note::Stuck { thread, site } => {
                    self.alerts
                        .push(format!("deadlock, unless a signal comes: thread {thread} waits{}", self.at(site)));
                }
                Note::Warning { text } => self.report.warn(text),
                _ => {}
            }
        }
        correction.iter().for_each(|note| note.encode(&mut self.notes));
    }

    /// Writes every note so far, so that the events already drained can follow them.
    fn write_notes(&mut self) {
        self.drain_notes();
        if !self.notes.is_empty() {
            self.journal.write(|writer| writer.notes(&self.notes));
            self.notes.clear();
        }
    }

    fn write_events(&mut self, stream: usize) {
        let events = &mut self.events[stream];
        if events.is_empty() {
            // An idle stream gives its buffer back.
            *events = Vec::new();
        } else {
            self.journal.write(|writer| writer.events(stream as u32, events));
            events.clear();
        }
    }

    /// Says whether more sites wait.
    fn resolve_symbols(&mut self) -> bool {
        !self.journal.has_failed() && self.symboliser.resolve_until(Instant::now() + SYMBOL_SLICE)
    }

    fn write_symbols(&mut self) {
        for records in self.symboliser.take_chunks() {
            self.journal.write(|writer| writer.symbols(&records));
        }
    }

    fn flush(&mut self) {
        self.write_notes();
        self.write_symbols();
        (0..self.events.len()).for_each(|stream| self.write_events(stream));
        self.extras.capture.iter_mut().for_each(|capture| capture.flush(&mut self.journal, false));
        self.last_flush = Instant::now();
    }

    fn finish(&mut self, wait_status: Option<u32>) {
        let wall_time = self.journal.elapsed();
        self.pause_trace(true);
        self.end_image();
        self.extras.capture.iter_mut().for_each(|capture| capture.flush(&mut self.journal, true));
        self.keep_within_ring();
        self.report.kept_earlier_file = self.report.images == 0 && self.output.holds_earlier_data();
        if !self.report.kept_earlier_file {
            self.journal.finish(&self.ending(wait_status, wall_time));
        }
        self.end_capture();
        let counted = self.channel.ending.load(Ordering::Acquire) != 0;
        self.report.nodes = counted.then(|| self.channel.nodes.load(Ordering::Relaxed));
        self.report.threads = self.channel.threads.load(Ordering::Relaxed);
        self.report.wall_time = wall_time;
        self.report.bytes = self.journal.size();
    }

    /// Says whether writing has just failed.
    fn complain_of_failure(&mut self, complain: impl Fn(&str)) -> bool {
        let Some(error) = self.journal.take_error() else { return false };
        self.report.cut_short = true;
        complain(&format!(
            "cannot write to {}: {error}. The recording stops here, and the part written is kept; the program is not \
             affected. Make room or choose another output, and record again",
            self.output.path().display()
        ));
        true
    }

    /// Tells the program to log no more, and wakes every thread that waits for us.
    fn release_program(&self) {
        publish(&self.channel.finished, 1);
        futex::wake_all(&self.channel.images_ready);
        let rings = used_slots(self.channel).iter().map(|slot| &slot.events).chain([&self.channel.notes]);
        rings.filter(|ring| ring.backlog() > 0).for_each(|ring| futex::wake_all(&ring.taken));
    }
}

/// Wakes a collector, so that it looks at the program's state now.
pub(crate) fn ring_doorbell(channel: &Channel) {
    channel.doorbell.fetch_add(1, Ordering::Release);
    futex::wake_all(&channel.doorbell);
}

pub(crate) fn used_slots(channel: &Channel) -> &[Slot] {
    &channel.slots[..SLOTS.min(channel.slots_used.load(Ordering::Acquire) as usize)]
}

fn publish(word: &AtomicU32, value: u32) {
    word.store(value, Ordering::Release);
    futex::wake_all(word);
}

fn take(ring: &Ring, into: &mut Vec<u8>) -> usize {
    if ring.backlog() == 0 {
        return 0;
    }
    let count = ring.drain(into);
    futex::wake_all(&ring.taken);
    count
}

fn blocked_thread(slot: &Slot) -> Option<BlockedThread> {
    let syscall = slot.blocked_in.load(Ordering::Relaxed).checked_sub(1)?;
    (slot.pid.load(Ordering::Relaxed) != 0)
        .then(|| BlockedThread { thread: slot.thread.load(Ordering::Relaxed), syscall })
}
