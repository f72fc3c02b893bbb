//! What the collector does besides draining the channel: perf events, the ring and snapshots.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use inspector_format::note::{BranchSource, Note};
use inspector_format::trailer::Trailer;
use nix::unistd::Pid;

use super::{Collector, blocked_thread, take, used_slots};
use crate::journal::{Ending, now};
use crate::options::Options;
use crate::perf::{Capture, Wanted};
use crate::ring::SLOT_BYTES;
use crate::snapshot::{Request, Requests};

#[derive(Default)]
pub struct Extras {
    /// Until the capture starts.
    wanted: Option<(Pid, Wanted)>,
    pub capture: Option<Capture>,
    /// Why some of what was wanted is missing.
    shortfall: Option<String>,
    requests: Requests,
    quiet: bool,
}

impl Collector<'_> {
    /// Adds what needs the program's process. `options` must have been resolved.
    pub fn following(mut self, program: Pid, options: &Options) -> Self {
        self.journal.ring_bytes = options.ring.map(|slots| slots as usize * SLOT_BYTES);
        let (trace, newest_packets) = (options.trace, self.journal.ring_bytes.map(|bytes| bytes / 2));
        let faults = options.faults || trace.is_some();
        self.extras.wanted = faults.then_some((
            program,
            Wanted { faults, trace, pebs: options.pebs, newest_packets: trace.and(newest_packets) },
        ));
        self.extras.quiet = options.quiet;
        self.extras.requests.listen(program);
        self
    }

    /// For each image, while it waits to start with its one thread.
    pub(super) fn prepare_capture(&mut self, complain: impl Fn(&str)) {
        if let Some((program, wanted)) = self.extras.wanted.take() {
            (self.extras.capture, self.extras.shortfall) = Capture::start(program, wanted, self.journal.epoch);
            self.extras
                .shortfall
                .iter()
                .filter(|_| !self.extras.quiet)
                .for_each(|text| complain(&format!("warning: {text}")));
            if let Some(Capture { setup, .. }) = &self.extras.capture {
                self.journal.write(|writer| writer.perf_setup(setup));
                if let (Some(ring), Some(bytes)) = (self.journal.ring(), setup.trace.and(wanted.newest_packets)) {
                    ring.reserve(bytes);
                }
            }
        }
        if let Some(capture) = &mut self.extras.capture {
            let load = |[start, end]: &[AtomicU64; 2]| start.load(Ordering::Relaxed)..end.load(Ordering::Relaxed);
            capture.runtime = self.channel.runtime.each_ref().map(load);
        }
        self.extras.shortfall.iter().for_each(|text| Note::Warning { text: text.as_bytes() }.encode(&mut self.notes));
    }

    /// The runtime says what it was told would be recorded, before the capture could fail.
    pub(super) fn correct(&self, note: Note<'_>) -> Option<Note<'static>> {
        let Note::Tracing { branches: BranchSource::Pt, writes, reads } = note else { return None };
        let is_tracing = self.extras.capture.as_ref().is_some_and(|capture| capture.setup.trace.is_some());
        (!is_tracing).then_some(Note::Tracing { branches: BranchSource::Off, writes, reads })
    }

    /// After the notes, which name the modules of the instructions.
    pub(super) fn drain_capture(&mut self) {
        if let Some(capture) = &mut self.extras.capture {
            capture.drain(&mut self.journal, |instruction| self.symboliser.add_instruction(instruction));
        }
    }

    pub(super) fn pause_trace(&self, paused: bool) {
        self.extras.capture.iter().for_each(|capture| capture.pause_trace(paused));
    }

    pub(super) fn keep_within_ring(&mut self) {
        if self.journal.ring().is_some_and(|ring| ring.is_full()) {
            self.flush();
            self.journal.ring().into_iter().for_each(|ring| ring.make_room());
        }
    }

    pub(super) fn ending(&self, wait_status: Option<u32>, wall_time: Duration) -> Ending {
        let blocked = used_slots(self.channel).iter().filter_map(blocked_thread).collect();
        Ending {
            packets: self.extras.capture.iter().flat_map(Capture::newest_packets).collect(),
            reading: self.journal.reading(),
            trailer: Trailer { wait_status, wall_nanoseconds: wall_time.as_nanos() as u64, blocked },
        }
    }

    /// Closes the events and removes the cgroup.
    pub(super) fn end_capture(&mut self) {
        self.report.perf = self.extras.capture.take().map(|capture| capture.counts());
    }

    pub(super) fn attend_to_snapshots(&mut self, complain: impl Fn(&str)) {
        self.report_snapshot(false, &complain);
        if let Some(request) = self.extras.requests.next() {
            self.take_snapshot(request).unwrap_or_else(|message| complain(&message));
        }
    }

    pub(super) fn end_snapshots(&mut self, complain: impl Fn(&str)) {
        self.extras.requests.close();
        self.report_snapshot(true, complain);
    }

    fn report_snapshot(&mut self, wait: bool, complain: impl Fn(&str)) {
        match self.extras.requests.outcome(wait) {
            Some(Ok(message)) if !self.extras.quiet => complain(&message),
            Some(Err(message)) => complain(&message),
            _ => {}
        }
    }

    fn take_snapshot(&mut self, request: Request) -> Result<(), String> {
        self.pause_trace(true);
        self.pause_trace(false);
        // See `snapshot::copy` for why the rings are drained twice.
        let stamp = now();
        self.drain();
        self.take_events();
        let late = self.take_events();
        self.flush();
        self.keep_within_ring();
        let ending = self.ending(None, self.journal.elapsed());
        let Self { journal, symboliser, extras, output, .. } = self;
        extras.requests.serve(request, output.path(), |destination| {
            let mut source = journal.source()?;
            source.end_at(stamp, &late)?;
            let mut writer = source.copy(destination)?;
            while symboliser.resolve_until(Instant::now()) {}
            symboliser.take_chunks().iter().try_for_each(|records| writer.symbols(records))?;
            ending.write(&mut writer)
        })
    }

    /// One quick pass over the rings. Returns how many bytes each gave.
    fn take_events(&mut self) -> Vec<usize> {
        let slots = used_slots(self.channel);
        self.events.resize_with(slots.len().max(self.events.len()), Vec::new);
        slots.iter().zip(&mut self.events).map(|(slot, events)| take(&slot.events, events)).collect()
    }
}
