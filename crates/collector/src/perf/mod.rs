//! Captures page faults, Intel PT and PEBS samples through the kernel's perf events. See `docs/capture.md`.

mod cgroup;
mod drain;
mod events;
pub mod pebs;
pub mod pmu;

use std::io;
use std::ops::Range;
use std::os::fd::AsFd;

use inspector_format::perf::{Aux, RecordKind, Records, Scope, Setup, TraceSetup};
use nix::unistd::Pid;

use self::cgroup::Cgroup;
use self::drain::AuxReader;
pub use self::drain::{Buffer, Stretch};
pub use self::events::Wanted;
use self::events::{Events, explain};
use crate::journal::Journal;
use crate::sys::perf::Target;

struct Processor {
    events: Events,
    /// Drained and not yet written.
    records: Vec<u8>,
    aux: AuxReader,
}

/// What a capture has taken and missed so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    /// Whether Intel PT was on.
    pub traced: bool,
    pub lost_records: u64,
    pub trace_gaps: u64,
}

pub struct Capture {
    pub setup: Setup,
    /// The runtime's library, then its other memory.
    pub runtime: [Range<u64>; 3],
    processors: Vec<Processor>,
    lost_records: u64,
    drained: Vec<u8>,
    /// After the events, which are dropped first.
    _cgroup: Option<Cgroup>,
}

impl Capture {
    /// Starts as much of `wanted` as it can, and says in a sentence what it could not. `program` must have one thread,
    /// and be waiting.
    pub fn start(program: Pid, wanted: Wanted, epoch: u64) -> (Option<Self>, Option<String>) {
        let error = match Self::open(program, &wanted, epoch) {
            Ok(capture) => return (Some(capture), None),
            Err(error) => explain(&error),
        };
        let faults_alone = Wanted { faults: true, ..Wanted::default() };
        match wanted.trace.filter(|_| wanted.faults).and_then(|_| Self::open(program, &faults_alone, epoch).ok()) {
            Some(capture) => (Some(capture), Some(format!("Intel PT failed ({error}); try `--branches soft`"))),
            None => {
                let missing =
                    if wanted.trace.is_some() { "Intel PT and page-fault samples" } else { "page-fault samples" };
                (None, Some(format!("recording without {missing} ({error})")))
            }
        }
    }

    fn open(program: Pid, wanted: &Wanted, epoch: u64) -> io::Result<Self> {
        let in_cgroup = || -> io::Result<_> {
            let cgroup = Cgroup::create(program)?;
            let opened = events::open(wanted, Target::Cgroup(cgroup.open()?.as_fd()))?;
            cgroup.admit(program).map(|()| (cgroup, opened))
        };
        let (scope, cgroup, (attributes, events)) = match in_cgroup() {
            Ok((cgroup, opened)) => (Scope::Cgroup, Some(cgroup), opened),
            Err(_) => (Scope::Tasks, None, events::open(wanted, Target::Task(program))?),
        };
        let trace = wanted.trace.map(|trace| TraceSetup { snapshot: wanted.newest_packets.is_some(), ..trace });
        let processor = |events| Processor { events, records: Vec::new(), aux: AuxReader::default() };
        Ok(Self {
            setup: Setup { scope, epoch, attributes, trace },
            runtime: Default::default(),
            processors: events.into_iter().map(processor).collect(),
            lost_records: 0,
            drained: Vec::new(),
            _cgroup: cgroup,
        })
    }

    fn overwrites(&self) -> bool {
        self.setup.trace.is_some_and(|trace| trace.snapshot)
    }

    /// Empties the kernel's buffers, and calls `sampled` with the instruction of each fault that is the program's.
    pub fn drain(&mut self, journal: &mut Journal<'_>, mut sampled: impl FnMut(u64)) {
        let overwrites = self.overwrites();
        for processor in &mut self.processors {
            let buffer = processor.events.mappings.records();
            self.drained.clear();
            drain::take(&buffer, buffer.unread(), &mut self.drained);
            drop(buffer);
            for record in Records(&self.drained).flatten() {
                match record.kind {
                    RecordKind::Fault { ip, address } => {
                        if self.runtime[0].contains(&ip) || self.runtime.iter().any(|own| own.contains(&address)) {
                            continue;
                        }
                        sampled(ip);
                    }
                    RecordKind::Access { ip, .. } if self.runtime[0].contains(&ip) => continue,
                    RecordKind::Lost { count } => self.lost_records += count,
                    _ => {}
                }
                processor.aux.note(record.kind);
                processor.records.extend_from_slice(record.bytes);
            }
            let Events { events, mappings, .. } = &processor.events;
            if mappings.aux().is_some_and(|buffer| !overwrites && processor.aux.drain(&buffer)) {
                let _ = events[0].set_enabled(true);
            }
            if processor.records.len().max(processor.aux.held_bytes()) >= Aux::MAX_BYTES {
                processor.write(journal, false);
            }
        }
    }

    /// Writes all that has been drained.
    pub fn flush(&mut self, journal: &mut Journal<'_>, last: bool) {
        self.processors.iter_mut().for_each(|processor| processor.write(journal, last));
    }

    /// What each processor's buffer holds now, if the kernel overwrites it. Tracing pauses for the copy.
    pub fn newest_packets(&self) -> Vec<(u32, Stretch)> {
        let copy = |Processor { events: Events { processor, events, mappings }, .. }: &Processor| {
            let buffer = mappings.aux().filter(|_| self.overwrites())?;
            events[0].set_enabled(false).ok()?;
            let stretch = Stretch::newest(&buffer);
            let _ = events[0].set_enabled(true);
            Some((*processor, stretch))
        };
        self.processors.iter().filter_map(copy).collect()
    }

    /// Makes the processors give up the packets that they still hold, so that the next drain gets all.
    pub fn pause_trace(&self, paused: bool) {
        for processor in self.processors.iter().filter(|_| self.setup.trace.is_some()) {
            let _ = processor.events.events[0].set_enabled(!paused);
        }
    }

    pub fn counts(&self) -> Counts {
        let trace_gaps = self.processors.iter().map(|processor| processor.aux.gap_count).sum();
        Counts { traced: self.setup.trace.is_some(), lost_records: self.lost_records, trace_gaps }
    }
}

impl Processor {
    fn write(&mut self, journal: &mut Journal<'_>, last: bool) {
        let number = self.events.processor;
        if !self.records.is_empty() {
            journal.write(|writer| writer.perf_records(number, &self.records));
            self.records.clear();
        }
        for stretch in self.aux.hand_over(last) {
            journal.write(|writer| stretch.pieces().try_for_each(|aux| writer.perf_aux(number, aux)));
        }
    }
}
