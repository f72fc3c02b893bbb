//! Splits what a processor traced among the tasks that ran on it. Packets name no task, so this goes by time.

use std::collections::{BTreeMap, BTreeSet};

use super::packet::{Packet, Packets, find_psb};
use super::time::{Timer, Timing};
use super::trace::{Cutter, Label, Stream, Trace};

/// Which task had which processor, by the time stamp counter. Each processor's news must come in order.
#[derive(Debug, Default)]
pub struct Schedule(BTreeMap<u32, Vec<Tenure>>);

#[derive(Debug, Clone, Copy)]
struct Tenure {
    task: Option<u32>,
    since: u64,
    left: Option<u64>,
}

impl Schedule {
    /// Tracing starts before the kernel reports the task, so its tenure counts from the end of the last.
    pub fn arrive(&mut self, processor: u32, time: u64, task: u32) {
        let tenures = self.0.entry(processor).or_default();
        let since = tenures.last_mut().map_or(0, |last| last.since.max(*last.left.get_or_insert(time)));
        tenures.push(Tenure { task: Some(task), since, left: None });
    }

    pub fn leave(&mut self, processor: u32, time: u64, task: u32) {
        match self.0.entry(processor).or_default().last_mut() {
            Some(last) if last.task == Some(task) => last.left = Some(time),
            // Its arrival was before the recording, or has been lost.
            _ => {
                self.arrive(processor, time, task);
                self.leave(processor, time, task);
            }
        }
    }

    /// The tenures that overlap the time from `start` to `end`.
    fn between(&self, processor: Option<u32>, start: u64, end: u64) -> &[Tenure] {
        let tenures = processor.and_then(|processor| self.0.get(&processor)).map_or(&[][..], Vec::as_slice);
        let begun = |time| tenures.partition_point(|tenure| tenure.since <= time);
        &tenures[begun(start).saturating_sub(1)..begun(end.max(start))]
    }
}

/// All that one AUX buffer gave.
#[derive(Debug, Default)]
pub struct Buffer {
    /// `None` if it followed a task.
    pub processor: Option<u32>,
    /// Whose packets they are, unless the schedule knows better.
    pub task: Option<u32>,
    /// Any reading of the time stamp counter from about then.
    pub reference: u64,
    /// Packets were lost between each part and the next.
    pub parts: Vec<Vec<u8>>,
}

impl Buffer {
    pub fn append(&mut self, packets: &[u8], after_gap: bool) {
        if self.parts.is_empty() {
            self.parts.push(Vec::new());
        }
        match self.parts.last_mut() {
            Some(last) if !after_gap => last.extend_from_slice(packets),
            _ => self.parts.push(packets.to_vec()),
        }
    }
}

struct Splitter<'a, F> {
    schedule: &'a Schedule,
    timing: Timing,
    buffer: Buffer,
    label: F,
    /// When the last part ended. Snapshots overlap, so the next may repeat what came before this.
    covered: u64,
}

impl Trace {
    /// Adds a buffer's packets. `label` is given a task and a time, and also says until when its answer holds.
    pub fn split(
        &mut self,
        mut buffer: Buffer,
        timing: Timing,
        schedule: &Schedule,
        label: impl FnMut(Option<u32>, u64) -> (Label, u64),
    ) {
        let parts = std::mem::take(&mut buffer.parts);
        let mut splitter = Splitter { schedule, timing, buffer, label, covered: 0 };
        let mut is_lost = false;
        for (index, mut bytes) in parts.into_iter().enumerate() {
            let start = find_psb(&bytes).unwrap_or(bytes.len());
            is_lost |= bytes.drain(..start).any(|byte| byte != 0) || index > 0;
            if !bytes.is_empty() {
                splitter.add_part(self, bytes, std::mem::take(&mut is_lost));
            }
        }
        if is_lost {
            splitter.add_losses(self, u64::MAX);
        }
    }
}

impl<F: FnMut(Option<u32>, u64) -> (Label, u64)> Splitter<'_, F> {
    fn task_at(&self, time: u64) -> Option<u32> {
        self.schedule.between(self.buffer.processor, time, time).first().map_or(self.buffer.task, |tenure| tenure.task)
    }

    /// Tells each node that may have had the processor between the last part and `end`.
    fn add_losses(&mut self, trace: &mut Trace, end: u64) {
        let throughout = [Tenure { task: self.buffer.task, since: 0, left: None }];
        let tenures = self.schedule.between(self.buffer.processor, self.covered, end);
        let mut told = BTreeSet::new();
        for &Tenure { task, since, left } in if tenures.is_empty() { &throughout } else { tenures } {
            let mut time = since.max(self.covered);
            loop {
                let (label, until) = (self.label)(task, time);
                if told.insert(label.node) {
                    trace.add_loss(label);
                }
                if until <= time || until >= left.map_or(end, |left| left.min(end)) {
                    break;
                }
                time = until;
            }
        }
    }

    fn add_part(&mut self, trace: &mut Trace, bytes: Vec<u8>, after_loss: bool) {
        let (mut cutter, mut timer) = (Cutter::default(), Timer::new(self.timing, self.buffer.reference));
        let mut packets = Packets::midway(&bytes);
        let (mut task, mut until, mut first_time) = (None, u64::MAX, None);
        let (mut is_on, mut in_kernel, mut psb_has_position, mut overflowed) = (false, false, false, false);
        while let offset = bytes.len() - packets.rest.len()
            && let Some(packet) = packets.next()
        {
            let end = bytes.len() - packets.rest.len();
            timer.add(packet);
            // Where the flow may be another task's: as tracing starts, and on the way out of the kernel.
            let opening = match packet {
                Packet::Enable(_) => Some(offset),
                Packet::Position(_) if cutter.psb.is_some() => {
                    psb_has_position = true;
                    None
                }
                Packet::Position(_) if overflowed => Some(offset),
                Packet::PsbEnd => cutter.psb.filter(|_| std::mem::take(&mut psb_has_position) && !is_on),
                Packet::Target(Some(address)) if in_kernel && address as i64 >= 0 => {
                    Some(offset).filter(|_| self.task_at(timer.now) != task)
                }
                _ => None,
            };
            if let Packet::Enable(Some(address)) | Packet::Target(Some(address)) = packet {
                in_kernel = (address as i64) < 0;
            }
            if opening.is_some() {
                (task, is_on, overflowed) = (self.task_at(timer.now), true, false);
            }
            let is_stale = is_on && timer.now >= until && until != u64::MAX && cutter.psb.is_none();
            if let Some(start) = opening.or(is_stale.then_some(end)) {
                let mut label;
                (label, until) = (self.label)(task, timer.now);
                if timer.now != 0 && timer.now < self.covered {
                    (label.node, until) = (None, self.covered);
                }
                first_time.get_or_insert(timer.now);
                cutter.cut(start, label);
            }
            if matches!(packet, Packet::Disable(_) | Packet::Overflow | Packet::Garbage) {
                (is_on, overflowed) = (false, packet == Packet::Overflow);
            }
            cutter.note(packet, offset..end);
        }
        if let start = first_time.unwrap_or(timer.now)
            && after_loss
            && start >= self.covered
        {
            self.add_losses(trace, start);
        }
        self.covered = self.covered.max(timer.now);
        cutter.finish_with(Stream { bytes, processor: self.buffer.processor }, trace);
    }
}
