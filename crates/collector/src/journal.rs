//! The recording as it is being written: its chunks and its clock.

use std::fs::File;
use std::io;
use std::time::{Duration, Instant};

use inspector_format::STAMP_SHIFT;
use inspector_format::clock::Reading;
use inspector_format::container::Writer;
use inspector_format::trailer::Trailer;

use crate::output::Output;
use crate::sys::time_stamp_counter;

/// Writes chunks until a write fails, and drops them from then on.
pub struct Journal<'a> {
    output: &'a Output,
    state: State<'a>,
    start: Instant,
    first_reading: Reading,
    last_reading: Reading,
    size: u64,
}

enum State<'a> {
    /// The output still holds what it held.
    Untouched,
    Writing(Writer<&'a File>),
    /// Holds the error until it has been reported.
    Failed(Option<io::Error>),
}

fn read_clock(start: Instant) -> Reading {
    Reading { stamp: time_stamp_counter() >> STAMP_SHIFT, nanoseconds: start.elapsed().as_nanos() as u64 }
}

impl<'a> Journal<'a> {
    pub fn new(output: &'a Output) -> Self {
        let start = Instant::now();
        let first_reading = read_clock(start);
        Self { output, state: State::Untouched, start, first_reading, last_reading: first_reading, size: 0 }
    }

    pub fn write(&mut self, chunk: impl FnOnce(&mut Writer<&'a File>) -> io::Result<()>) {
        if matches!(self.state, State::Untouched) {
            self.state = self.begin().map_or_else(|error| State::Failed(Some(error)), State::Writing);
        }
        if let State::Writing(writer) = &mut self.state {
            let result = chunk(writer);
            self.size = writer.size();
            if let Err(error) = result {
                self.state = State::Failed(Some(error));
            }
        }
    }

    fn begin(&self) -> io::Result<Writer<&'a File>> {
        let mut writer = Writer::new(self.output.begin()?, false)?;
        writer.clock(self.first_reading)?;
        writer.clock(read_clock(self.start))?;
        Ok(writer)
    }

    /// Adds a reading whenever the run has doubled in length, so that any prefix of the file has a good clock.
    pub fn calibrate(&mut self) {
        let reading = read_clock(self.start);
        if reading.nanoseconds / 2 >= self.last_reading.nanoseconds {
            self.last_reading = reading;
            self.write(|writer| writer.clock(reading));
        }
    }

    pub fn finish(&mut self, trailer: &Trailer) {
        let reading = read_clock(self.start);
        self.write(|writer| writer.clock(reading).and_then(|()| writer.trailer(trailer)));
    }

    /// The error that ended the writing, the first time that it is asked for.
    pub fn take_error(&mut self) -> Option<io::Error> {
        if let State::Failed(error) = &mut self.state { error.take() } else { None }
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.state, State::Failed(_))
    }

    pub fn elapsed(&self) -> Duration {
        self.start.elapsed()
    }

    pub fn size(&self) -> u64 {
        self.size
    }
}
