//! A recording as the hardware path writes it, made up here because no test machine has Intel PT.

use anyhow::{Result, ensure};
use inspector_format::clock::Reading;
use inspector_format::container::{Recording, Writer};
use inspector_format::event::{Ending, Event, EventCodec};
use inspector_format::note::{MemoryModel, Note};
use inspector_format::perf::{Attribute, Aux, Purpose, Scope, Setup, TraceSetup};
use inspector_format::symbols::SymbolRecord;
use inspector_format::sync_op::SyncOp;
use inspector_graph::Graph;
use inspector_pt::Encoder;
use inspector_replay::Replay;

use super::{addresses, json, perf_script, same, samples, whole_flow};
use crate::harness::{Product, RECORDING, Scratch, Suite};

const APP: u64 = 0x40_1000;
const RUNTIME: u64 = 0x50_1000;
const GLIBC: u64 = 0x60_1000;
/// In every module: call *%rax; jne back; syscall; ret; and then nop; ret.
const CODE: &[u8] = &[0xff, 0xd0, 0x75, 0xfc, 0x0f, 0x05, 0xc3, 0x90, 0xc3];
const LEAF: u64 = 7;
/// mov (%rbx),%rax; add $8,%rbx; mov %rax,(%rbx); back: mov %rax,(%rsi); jne back; syscall
const SAMPLED_CODE: &[u8] = &[0x48, 0x8b, 3, 0x48, 0x83, 0xc3, 8, 0x48, 0x89, 3, 0x48, 0x89, 6, 0x75, 0xfb, 0x0f, 5];

const MAIN: u32 = 100;
const WORKER: u32 = 200;
const STRANGER: u32 = 300;

/// Times here are in microseconds, of a counter that ticks once a nanosecond and a crystal that ticks once in each.
const EPOCH: u64 = 1 << 30;

pub fn register(suite: &mut Suite) {
    suite.add("flow::hardware::threads_and_nodes", threads_and_nodes);
    suite.add("flow::hardware::through_perf", through_perf);
    suite.add("flow::hardware::pebs", pebs);
}

fn words(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn stamp(time: u64) -> u64 {
    (EPOCH + 1000 * time) >> inspector_format::STAMP_SHIFT
}

fn elf_file(code: &[u8]) -> Vec<u8> {
    let size = 0x1000 + code.len() as u64;
    let header = [0x0001_0102_464c_457f, 0, 0x1_003e_0003, 0, 64, 0, 0x38_0040 << 32, 1];
    let mut bytes = words(&[header, [5 << 32 | 1, 0, 0, 0, size, size, 0x1000, 0]].concat());
    bytes.resize(0x1000, 0);
    [&bytes, code].concat()
}

/// What one processor writes.
#[derive(Default)]
struct Processor {
    encoder: Encoder,
    packets: Vec<u8>,
    records: Vec<u8>,
}

impl Processor {
    fn start(&mut self, time: u64) -> &mut Self {
        self.encoder.synchronise(None, &mut self.packets);
        let timing = [&words(&[(EPOCH + 1000 * time) << 8 | 0x19])[..], &[0x02, 0x73, time as u8, 0, 0, 0, 0]].concat();
        self.packets.splice(self.packets.len() - 2..self.packets.len() - 2, timing);
        self
    }

    fn at(&mut self, time: u64) -> &mut Self {
        self.encoder.flush(&mut self.packets);
        self.packets.extend([0x59, time as u8]);
        self
    }

    /// The task arrives, and runs from `address` a moment later.
    fn run(&mut self, time: u64, task: u32, address: u64) -> &mut Self {
        self.switch(time, task, 0).at(time + 1);
        self.encoder.enable(address, &mut self.packets);
        self
    }

    fn switch(&mut self, time: u64, task: u32, flags: u64) -> &mut Self {
        let task = u64::from(task) * 0x1_0000_0001;
        self.records.extend(words(&[40 << 48 | flags << 32 | 14, task, EPOCH + 1000 * time, 0, 1]));
        self
    }

    /// The task is interrupted at an address, or makes a system call, and leaves.
    fn stop(&mut self, time: u64, task: u32, interrupted: Option<u64>) -> &mut Self {
        match interrupted {
            Some(address) => self.encoder.interrupt(address, &mut self.packets),
            None => self.encoder.disable(None, &mut self.packets),
        }
        self.switch(time, task, 1 << 13)
    }

    fn jump(&mut self, target: u64) -> &mut Self {
        self.encoder.jump(target, &mut self.packets);
        self
    }

    fn outcomes(&mut self, bits: u32, count: u32) -> &mut Self {
        self.encoder.outcomes(bits, count, &mut self.packets);
        self
    }
}

/// Each thread is given by its number, its task, its start and its end. It makes one call, half-way.
fn events(threads: &[(u32, u32, u64, u64)]) -> Vec<u8> {
    let (mut codec, mut bytes) = (EventCodec::default(), Vec::new());
    for &(thread, task, start, end) in threads {
        let (tid, half, op) = (MAIN + thread, stamp((start + end) / 2), SyncOp::MutexLock);
        for event in [
            Event::ThreadStart { thread, tid, handle: 0, stack: 0, stack_size: 0, routine: 0, stamp: stamp(start) },
            Event::Worker { tid: task },
            Event::Call { op, object: thread.into(), second: 0, site: 0, resumed: false, stamp: half },
            Event::Return { error: 0, stamp: half + 1 },
            Event::ThreadEnd { how: Ending::Exited, code: 0, site: 0, syscall: None, stamp: stamp(end) },
        ] {
            codec.encode(&event, &mut bytes);
        }
    }
    bytes
}

/// All but the events and what the processors wrote. Every module holds `bytes`.
fn start_recording(scratch: &Scratch, bytes: &[u8]) -> Result<Writer<Vec<u8>>> {
    let mut writer = Writer::new(Vec::new(), false)?;
    let attributes = vec![Attribute { purpose: Purpose::Faults, bytes: Vec::new(), ids: Vec::new() }];
    let trace = Some(TraceSetup { pmu_type: 9, config: 0x2601, tsc_art_ratio: (1000, 1), ..TraceSetup::default() });
    writer.perf_setup(&Setup { scope: Scope::Tasks, epoch: EPOCH, attributes, trace })?;
    [0, 1024]
        .into_iter()
        .try_for_each(|time| writer.clock(Reading { stamp: stamp(time), nanoseconds: 1000 * time }))?;
    writer.image()?;
    let (mut notes, mut symbols) = (Vec::new(), Vec::new());
    Note::Image { pid: MAIN, program: b"app", memory: MemoryModel::Auto, exact: false, stamp: 0 }.encode(&mut notes);
    for (name, code) in [("app", APP), ("libinspector.so", RUNTIME), ("libc.so.6", GLIBC)] {
        let path = scratch.write(name, elf_file(bytes))?;
        let (path, base, glibc) = (path.as_os_str().as_encoded_bytes(), code - 0x1000, code == GLIBC);
        let size = 0x1000 + bytes.len() as u64;
        SymbolRecord::Module { base, size, loaded: 0, glibc, build_id: &[], path }.encode(&mut symbols);
    }
    writer.notes(&notes)?;
    writer.symbols(&symbols)?;
    Ok(writer)
}

fn write_recording(scratch: &Scratch) -> Result<()> {
    let mut writer = start_recording(scratch, CODE)?;
    writer.events(0, &events(&[(0, MAIN, 0, 120)]))?;
    writer.events(1, &events(&[(1, WORKER, 10, 90), (2, WORKER, 100, 200)]))?;

    let [mut first, mut second, mut last] = <[Processor; 3]>::default();
    // T0 calls the runtime, which calls glibc and is preempted. Its return is compressed, past two other tasks.
    first.start(1).run(2, MAIN, APP).jump(RUNTIME).jump(GLIBC + LEAF).outcomes(1, 1).stop(5, MAIN, Some(RUNTIME + 2));
    first.run(12, WORKER, APP).jump(GLIBC + LEAF).outcomes(0b10, 2).stop(15, WORKER, None);
    first.run(16, STRANGER, APP + 2).outcomes(0, 1).stop(18, STRANGER, None);
    first.run(20, MAIN, RUNTIME + LEAF).outcomes(0b10, 2).stop(25, MAIN, None);
    // T1 moves to the other processor and back, and passes from one node to the next without a system call.
    second.start(29).run(30, WORKER, APP + 2).outcomes(1, 1).at(55).jump(APP + LEAF).stop(58, WORKER, Some(APP + 8));
    first.run(70, WORKER, APP + 2).outcomes(0, 1).stop(75, WORKER, None);
    first.records.extend(words(&[56 << 48 | 9, 2, APP + 2, u64::from(WORKER) << 32, EPOCH + 72_000, 0xda7a, 0]));
    // A turn of T2's is lost.
    second.switch(110, WORKER, 0).switch(112, WORKER, 1 << 13).switch(160, WORKER, 0);
    last.start(159).run(160, WORKER, APP + 2).outcomes(0, 1).stop(165, WORKER, None);

    let (head, tail) = first.packets.split_at(45);
    writer.perf_aux(0, Aux { offset: 0, after_gap: false, packets: head })?;
    writer.perf_aux(0, Aux { offset: 45, after_gap: false, packets: tail })?;
    writer.perf_aux(1, Aux { offset: 0, after_gap: false, packets: &second.packets })?;
    writer.perf_aux(1, Aux { offset: second.packets.len() as u64, after_gap: true, packets: &last.packets })?;
    writer.perf_records(0, &first.records)?;
    writer.perf_records(1, &second.records)?;
    writer.trailer(&Default::default())?;
    scratch.write(RECORDING, writer.into_inner()).map(drop)
}

const T1_0: &[u64] = &[APP, GLIBC + LEAF, GLIBC + 8, APP + 2, APP + 4, APP + 2];
const T1_1: &[u64] = &[APP, APP + LEAF, APP + 2, APP + 4];

fn threads_and_nodes(scratch: &Scratch) -> Result<()> {
    write_recording(scratch)?;
    let product = Product::new(scratch);
    for (node, expected) in [("T0.0", &[APP, APP + 2, APP + 4][..]), ("T0.1", &[]), ("T1.0", T1_0)] {
        same(&whole_flow(&product, &[RECORDING, "--node", node])?, expected, node)?;
    }
    for (node, expected) in [("T1.1", T1_1), ("T2.0", &[]), ("T2.1", &[APP + 2, APP + 4])] {
        let flow = product.ask(&["flow", RECORDING, "--node", node, "--addresses"])?;
        flow.expect(addresses(&flow.text())? == expected && flow.stderr.contains("was lost"), "a flow with a gap")?;
    }
    let info = json(&product, &["info", RECORDING])?;
    ensure!(info["branch_source"] == "pt" && info["branches"] == 9 && info["gaps"] == 3, "{info:#}");
    Ok(())
}

fn through_perf(scratch: &Scratch) -> Result<()> {
    write_recording(scratch)?;
    let (product, expected, tid) = (Product::new(scratch), [T1_0, T1_1].concat(), u64::from(MAIN) + 1);
    product.ask(&["graph", RECORDING, "--perf", "-o", "perf.data"])?;
    let ours = product.ask(&["flow", "perf.data", "--thread", &tid.to_string(), "--addresses"])?;
    same(&addresses(&ours.text())?, &expected, "the script")?;
    let script = perf_script(scratch, "perf.data", &["--itrace=i0ns", "--fields", "tid,event,ip"])?;
    same(&expected, &samples(&script, tid, "instructions")?, "perf")?;
    let script = perf_script(scratch, "perf.data", &["--no-itrace", "--fields", "sw:tid,event,addr"])?;
    script.expect(samples(&script, tid, "page-faults")? == [0xda7a], "T1's page fault")
}

/// T0's sample is of an instruction that ran once, and T1's of one that ran twice.
fn pebs(scratch: &Scratch) -> Result<()> {
    let (mut writer, mut processor) = (start_recording(scratch, SAMPLED_CODE)?, Processor::default());
    processor.start(1);
    for (thread, task, time, offset, address) in [(0, MAIN, 2, 7, 0x9008), (1, WORKER, 12, 10, 0x9000)] {
        writer.events(thread, &events(&[(thread, task, time - 2, 120)]))?;
        processor.run(time, task, APP).outcomes(0b10, 2).stop(time + 5, task, None);
        let (header, task) = (192 << 48 | 1 << 46 | 9, u64::from(task) << 32);
        processor.records.extend(words(&[header, 2, APP + offset, task, EPOCH + 1000 * (time + 3), address, 0, 2]));
        processor.records.extend(words(&[[0, 0x9008, 0, 0, 0xa000, 0, 0, 0], [0; 8]].concat()));
    }
    writer.perf_aux(0, Aux { offset: 0, after_gap: false, packets: &processor.packets })?;
    writer.perf_records(0, &processor.records)?;
    writer.trailer(&Default::default())?;
    let recording = Recording::from_bytes(writer.into_inner())?;
    let replay = Replay::new(&recording, &Graph::build(&recording, None, &mut |_, _| {})?, &mut |_, _| {})?;
    let conflicting: Vec<_> = replay.accesses.iter().map(|it| (it.line, it.bytes, it.writes)).collect();
    ensure!(conflicting == [(0x9000, 0xff, false), (0x9000, 0xff, true)], "{conflicting:x?}");
    ensure!((replay.counts.samples, replay.counts.rebuilt) == (2, 5), "{:?}", replay.counts);
    Ok(())
}
