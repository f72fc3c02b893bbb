//! Reads the records that translated code has left in the buffer.

use bytemuck::Zeroable;
use inspector_format::event::Event;

use crate::accesses::Accesses;
use crate::cache::{Cache, Exit, HEADER_BYTES, NATIVE_RETURN, SAMPLE, Slot, Trace, Way, parse_header, word};
use crate::guide::BUSY_BYTES;
use crate::packets::Packets;
use crate::sampling::Sample;
use crate::watch::Watched;
use crate::{Options, Output, Tracer, unbatched};

/// One run of a trace.
#[derive(Clone, Copy)]
pub struct Run<'a> {
    pub exit: &'a Exit,
    pub record: &'a [u8],
}

/// What explains the records.
pub struct Tables<'a> {
    pub traces: &'a mut [Trace],
    pub watched: &'a [Watched],
    pub code: &'a [u8],
}

impl Cache {
    pub(crate) fn parts(&mut self) -> Tables<'_> {
        Tables { traces: &mut self.traces, watched: &self.watched, code: &self.code }
    }
}

#[derive(Zeroable)]
pub struct Reader {
    pub packets: Packets,
    pub accesses: Accesses,
    /// The last branch to native code was a return.
    pub has_returned: bool,
    /// A trace has run since the last flush.
    has_run: bool,
}

impl Reader {
    pub fn start_thread(&mut self, thread_pointer: usize) {
        self.packets.start_thread();
        self.accesses.start_thread(thread_pointer as u64);
    }

    #[inline(always)]
    pub fn take(&mut self, run: Run<'_>, tables: &mut Tables<'_>, options: &Options, output: &mut impl Output) {
        self.has_run = true;
        if options.branches {
            self.packets.take(run, tables, &options.native, output);
        }
        if run.exit.watched != 0 {
            let watched = &tables.watched[run.exit.accesses()];
            if options.unfiltered {
                unbatched::log_unfiltered(watched, run.record, self.accesses.thread_pointer, output);
            }
            if options.writes {
                self.accesses.take(watched, run.record, output);
            } else {
                unbatched::log_atomics(watched, run.record, self.accesses.thread_pointer, output);
            }
        }
    }

    /// Does the rest for records whose accesses routines have taken.
    #[inline]
    fn follow(
        &mut self,
        mut records: &[u8],
        exits: &[Exit],
        tables: &mut Tables<'_>,
        options: &Options,
        output: &mut impl Output,
    ) {
        self.has_run = true;
        while let Some(&header) = records.first_chunk().filter(|_| options.branches) {
            let (exit, size) = parse_header(u32::from_le_bytes(header));
            self.packets.take(Run { exit: &exits[exit], record: &records[..size] }, tables, &options.native, output);
            records = &records[size..];
        }
    }
}

impl Tracer {
    /// Whether translated code has run since the last drain. The thread is not in a trace.
    #[inline]
    fn has_records(&self) -> bool {
        self.cache.slot(Slot::Next) != self.cache.buffer_start()
    }

    /// Empties the buffer. The thread is not in a trace.
    pub fn drain(&mut self, output: &mut impl Output) {
        if !self.has_records() {
            return;
        }
        let length = self.cache.slot(Slot::Next) - self.cache.buffer_start();
        if length >= BUSY_BYTES {
            self.cache.sample(length);
        }
        let Cache { buffer, exits, traces, watched, code, .. } = &mut *self.cache;
        let (mut rest, mut tables, exits) = (&buffer[..length], Tables { traces, watched, code }, &**exits);
        let (reader, mut last) = (&mut *self.reader, 0);
        let only_branches = self.options.branches && !self.options.writes;
        let has_routines = self.options.writes && !self.options.unfiltered;
        while let Some(&header) = rest.first_chunk() {
            let size;
            (last, size) = parse_header(u32::from_le_bytes(header));
            if has_routines && self.routines.has(last) {
                let (bytes, taken);
                (bytes, last) = self.routines.run(&mut reader.accesses, rest, tables.watched, output);
                (taken, rest) = rest.split_at(bytes);
                reader.follow(taken, exits, &mut tables, &self.options, output);
                continue;
            }
            let record;
            (record, rest) = rest.split_at(size);
            if last as u32 == NATIVE_RETURN {
                reader.accesses.returned(word(record, HEADER_BYTES.into()));
            } else if last as u32 == SAMPLE {
                let sample = Sample::read(record, tables.traces);
                reader.packets.stop_for_sample(sample.instruction, output);
                sample.log(reader.accesses.thread_pointer, output);
                reader.has_run = true;
            } else {
                reader.take(Run { exit: &exits[last], record }, &mut tables, &self.options, output);
                if has_routines {
                    self.routines.count(last, size, (tables.watched, exits[last].accesses()), &mut self.encoder);
                }
            }
            if only_branches {
                rest = reader.packets.take_usual(rest, exits, &self.options.native);
            }
        }
        reader.has_returned = exits[last].way == Way::Return;
        self.cache.rewind();
    }

    /// Logs all that the thread has done, and ends the stretch of its trace. The thread is not in a trace.
    pub fn flush(&mut self, output: &mut impl Output) {
        self.drain(output);
        self.reader.packets.pause(output);
        self.reader.accesses.close_batch(output);
        if std::mem::take(&mut self.reader.has_run) && self.options.sample_period != 0 {
            output.open_batch();
            output.push(Event::Flushed {});
        }
    }
}
