//! What `inspector info` reports of a perf.data file. None of it needs the binaries.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use inspector_graph::text::decode;
use inspector_pt::decode::perf_file::PerfFile;
use inspector_pt::decode::{Counter, Packet};
use serde::Serialize;

use super::text::{branches_text, row, section};
use crate::units::{counted, grouped};

#[derive(Serialize)]
pub struct PerfSummary {
    format: &'static str,
    complete: bool,
    gaps: u64,
    // These three are null, as only a recording of ours has them.
    memory: (),
    switch_reason: (),
    schedule_hash: (),
    threads: usize,
    nodes: usize,
    branches: u64,
    branch_source: &'static str,
    packet_bytes: u64,
    /// Of precise events with a data address, and how many of those have the registers.
    samples: u64,
    samples_with_registers: u64,
    buffers: Vec<BufferSummary>,
    thread_list: Vec<ThreadSummary>,
    warnings: Vec<String>,
}

/// One processor's packets, or all that followed threads.
#[derive(Default, Serialize)]
struct BufferSummary {
    cpu: Option<u32>,
    packets: u64,
    tnt: u64,
    tip: u64,
}

#[derive(Serialize)]
struct ThreadSummary {
    thread: usize,
    pid: Option<u32>,
    tid: Option<u32>,
    name: String,
    /// How often tracing was enabled in it.
    stretches: u64,
    branches: u64,
}

impl PerfSummary {
    pub fn new(PerfFile { trace, threads, is_truncated, lost_records, samples, .. }: &PerfFile) -> Self {
        let threads = threads.iter().enumerate().map(|(thread, task)| ThreadSummary {
            thread,
            pid: task.pid,
            tid: task.tid,
            name: decode(&task.name),
            stretches: 0,
            branches: 0,
        });
        let (mut thread_list, mut buffers) = (threads.collect::<Vec<_>>(), BTreeMap::new());
        let (mut counter, mut gaps) = (Counter::default(), 0);
        for piece in &trace.pieces {
            if piece.bytes.is_empty() {
                gaps += 1;
                continue;
            }
            let cpu = trace.streams[piece.stream as usize].processor;
            let buffer = buffers.entry(cpu).or_insert(BufferSummary { cpu, ..BufferSummary::default() });
            let mut stretches = 0;
            for packet in trace.packets_of(piece) {
                counter.add(packet);
                buffer.packets += 1;
                buffer.tnt += u64::from(matches!(packet, Packet::Outcomes { .. }));
                buffer.tip += u64::from(matches!(packet, Packet::Target(_)));
                stretches += u64::from(matches!(packet, Packet::Enable(_)));
            }
            let branches = std::mem::take(&mut counter.branches);
            if let Some(thread) = piece.label.node.map(|node| &mut thread_list[node as usize]) {
                (thread.stretches, thread.branches) = (thread.stretches + stretches, thread.branches + branches);
            }
        }
        let lost = format!("the kernel lost {}, so threads and code may be wrong", counted(*lost_records, "record"));
        Self {
            format: "perf.data",
            complete: !is_truncated,
            gaps: gaps + counter.gaps,
            memory: (),
            switch_reason: (),
            schedule_hash: (),
            threads: thread_list.len(),
            nodes: thread_list.len(),
            branches: thread_list.iter().map(|thread| thread.branches).sum(),
            branch_source: if trace.streams.is_empty() && !samples.is_empty() { "off" } else { "pt" },
            packet_bytes: trace.streams.iter().map(|stream| stream.bytes.len() as u64).sum(),
            samples: samples.len() as u64,
            samples_with_registers: samples.iter().filter(|sample| sample.has_registers).count() as u64,
            buffers: buffers.into_values().collect(),
            thread_list,
            warnings: Vec::from_iter((*lost_records != 0).then_some(lost)),
        }
    }
}

impl Display for PerfSummary {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = if self.complete { "complete" } else { "incomplete" };
        row(formatter, "Recording", &format!("{state}, perf.data; each thread is one node"))?;
        row(formatter, "Branches", &branches_text(self.branches, self.branch_source, self.packet_bytes, self.gaps))?;
        if self.samples != 0 {
            let (all, with_registers) = (grouped(self.samples), grouped(self.samples_with_registers));
            row(formatter, "Samples", &format!("{all} with a data address, {with_registers} with registers"))?;
        }
        let buffers = self.buffers.iter().map(|&BufferSummary { cpu, packets, tnt, tip }| {
            let place = cpu.map_or("All threads".to_owned(), |cpu| format!("CPU {cpu}"));
            format!("{place}: {}, of which {} TNT and {} TIP", counted(packets, "packet"), grouped(tnt), grouped(tip))
        });
        section(formatter, "Packets", buffers)?;
        let threads =
            self.thread_list.iter().map(|ThreadSummary { thread, tid, name, stretches, branches, .. }| {
                let tid = tid.map_or("unknown".to_owned(), |tid| tid.to_string());
                format!(
                    "T{thread} {name} (tid {tid})  branches: {}, stretches: {}",
                    grouped(*branches),
                    grouped(*stretches)
                )
            });
        section(formatter, "Threads", threads)?;
        section(formatter, "Warnings", self.warnings.iter().cloned())
    }
}
