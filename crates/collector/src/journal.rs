//! The recording as it is being written: its chunks and its clock.

use std::fs::File;
use std::io::{self, Write};
use std::time::Duration;

use inspector_format::clock::Reading;
use inspector_format::container::{Recording, Writer};
use inspector_format::trailer::Trailer;
use inspector_format::{STAMP_SHIFT, Stamp};
use nix::time::{ClockId, clock_gettime};

use crate::output::Output;
use crate::perf::Stretch;
use crate::ring::Ring;
use crate::snapshot::Source;
use crate::sys::time_stamp_counter;

/// Writes chunks until a write fails, and drops them from then on.
pub struct Journal<'a> {
    output: &'a Output,
    holds_program_data: bool,
    /// The size of the ring, if chunks go to one.
    pub ring_bytes: Option<usize>,
    state: State<'a>,
    /// The raw monotonic clock at the start.
    pub epoch: u64,
    first_reading: Reading,
    last_reading: Reading,
    size: u64,
}

enum State<'a> {
    /// The output still holds what it held.
    Untouched,
    Writing(Writer<Destination<'a>>),
    /// Holds the error until it has been reported.
    Failed(Option<io::Error>),
}

pub(crate) enum Destination<'a> {
    File(&'a File),
    /// The file is written at the end.
    Ring(Box<Ring>, &'a File),
}

impl Write for Destination<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::File(file) => file.write(bytes),
            Self::Ring(ring, _) => ring.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What closes a recording or a snapshot.
pub struct Ending {
    /// For each processor, if the kernel kept the packets for us.
    pub packets: Vec<(u32, Stretch)>,
    pub reading: Reading,
    pub trailer: Trailer,
}

impl Ending {
    pub fn write(&self, writer: &mut Writer<impl Write>) -> io::Result<()> {
        for (processor, stretch) in &self.packets {
            stretch.pieces().try_for_each(|aux| writer.perf_aux(*processor, aux))?;
        }
        writer.clock(self.reading)?;
        writer.trailer(&self.trailer)
    }
}

pub fn now() -> Stamp {
    time_stamp_counter() >> STAMP_SHIFT
}

/// Perf events are timed by this clock too, which runs evenly with the counter.
fn raw_time() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC_RAW).map_or(0, |time| Duration::from(time).as_nanos() as u64)
}

/// The best of a few, since an interrupt between the two clocks would put samples in the wrong nodes.
fn read_clock(epoch: u64) -> Reading {
    let attempts = [(); 4].map(|()| (now(), raw_time(), now()));
    let best = attempts.into_iter().min_by_key(|&(before, _, after)| after.wrapping_sub(before));
    let (before, time, after) = best.unwrap_or_default();
    Reading { stamp: before.midpoint(after), nanoseconds: time.saturating_sub(epoch) }
}

impl<'a> Journal<'a> {
    pub fn new(output: &'a Output, holds_program_data: bool) -> Self {
        let epoch = raw_time();
        let (first_reading, state) = (read_clock(epoch), State::Untouched);
        let last_reading = first_reading;
        Self { output, holds_program_data, ring_bytes: None, state, epoch, first_reading, last_reading, size: 0 }
    }

    pub fn write(&mut self, chunk: impl FnOnce(&mut Writer<Destination<'a>>) -> io::Result<()>) {
        if matches!(self.state, State::Untouched) {
            self.state = self.begin().map_or_else(|error| State::Failed(Some(error)), State::Writing);
        }
        if let State::Writing(writer) = &mut self.state {
            let result = chunk(writer);
            self.size = if self.ring_bytes.is_some() { 0 } else { writer.size() };
            if let Err(error) = result {
                self.state = State::Failed(Some(error));
            }
        }
    }

    fn begin(&self) -> io::Result<Writer<Destination<'a>>> {
        let file = self.output.begin()?;
        let in_ring = |bytes| Destination::Ring(Box::new(Ring::new(bytes)), file);
        let mut writer =
            Writer::new(self.ring_bytes.map_or(Destination::File(file), in_ring), self.holds_program_data)?;
        writer.clock(self.first_reading)?;
        writer.clock(self.reading())?;
        Ok(writer)
    }

    pub fn ring(&mut self) -> Option<&mut Ring> {
        let State::Writing(writer) = &mut self.state else { return None };
        if let Destination::Ring(ring, _) = writer.output_mut() { Some(ring) } else { None }
    }

    /// All that has been written so far and not aged out.
    pub fn source(&mut self) -> io::Result<Source> {
        if self.has_failed() {
            return Err(io::Error::other("the recording has stopped, because its file could not be written"));
        }
        if let Some(ring) = self.ring() {
            return ring.source();
        }
        let recording = Recording::of_prefix(self.output.reopen()?, self.size).map_err(io::Error::other)?;
        Ok(Source { recording, resumptions: Default::default(), cut: Default::default() })
    }

    pub fn reading(&self) -> Reading {
        read_clock(self.epoch)
    }

    /// Adds a reading whenever the run has doubled in length, so that any prefix of the file has a good clock.
    pub fn calibrate(&mut self) {
        let reading = self.reading();
        if reading.nanoseconds / 2 >= self.last_reading.nanoseconds {
            self.last_reading = reading;
            self.write(|writer| writer.clock(reading));
        }
    }

    pub fn finish(&mut self, ending: &Ending) {
        let mut copied = 0;
        self.write(|writer| match writer.output_mut() {
            Destination::File(_) => ending.write(writer),
            Destination::Ring(ring, file) => {
                let mut copy = ring.source()?.copy(*file)?;
                ending.write(&mut copy).map(|()| copied = copy.size())
            }
        });
        self.size += copied;
    }

    /// The error that ended the writing, the first time that it is asked for.
    pub fn take_error(&mut self) -> Option<io::Error> {
        if let State::Failed(error) = &mut self.state { error.take() } else { None }
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.state, State::Failed(_))
    }

    pub fn elapsed(&self) -> Duration {
        Duration::from_nanos(self.reading().nanoseconds)
    }

    pub fn size(&self) -> u64 {
        self.size
    }
}
