//! perf.data files from real processors. They are not ours to ship: `INSPECTOR_TEST_DATA` names the folder that has them.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use inspector_pt::decode::Packet;
use inspector_pt::decode::perf_file::PerfFile;

use super::{json, perf_script};
use crate::harness::{Product, Scratch, Suite, require, source};

const TRACE: &str = "intel-pt/perf.data.intel_pt-4.14";
const SAMPLES: &str = "intel-pt/perf.data.weight_struct";

pub fn register(suite: &mut Suite) {
    suite.add("flow::real_processor::packets", packets);
    suite.add("flow::real_processor::threads_and_times", threads_and_times);
    suite.add("flow::real_processor::damaged", damaged);
    suite.add("flow::real_processor::pebs_samples", pebs_samples);
}

fn fetch(scratch: &Scratch, file: &str) -> Result<Vec<u8>> {
    let folder = std::env::var_os("INSPECTOR_TEST_DATA").map(|folder| source("..").join(folder));
    let bytes = folder.and_then(|folder| std::fs::read(folder.join(file)).ok()).unwrap_or_default();
    require(!bytes.is_empty(), &format!("INSPECTOR_TEST_DATA to name a folder with {file}"))?;
    scratch.write("perf.data", &bytes)?;
    Ok(bytes)
}

/// The counts are libipt's.
fn packets(scratch: &Scratch) -> Result<()> {
    fetch(scratch, TRACE)?;
    let product = Product::new(scratch);
    let info = json(&product, &["info", "perf.data"])?;
    let each = |key: &str| [0, 1].map(|index| info["buffers"][index][key].as_u64().unwrap_or(0));
    let counts = (each("cpu"), each("packets"), each("tnt").iter().sum(), each("tip").iter().sum());
    ensure!(counts == ([0, 3], [9_980, 95_129], 69_516, 12_039) && info["gaps"] == 0, "{info:#}");
    let flow = product.inspector(&["flow", "perf.data"])?.finish()?;
    let message = "/lib64/ld-2.23.so (build id a3f83cd3799ef4149d3763cee54dd18b967b7ddb) is missing";
    flow.expect(flow.status.code() == Some(2) && flow.stderr.contains(message), message)
}

/// Without the binaries perf loses its way often, and prints the thread and time each time that it starts again.
fn threads_and_times(scratch: &Scratch) -> Result<()> {
    let PerfFile { trace, threads, conversion, .. } = PerfFile::read(&fetch(scratch, TRACE)?, &[])?;
    let script = perf_script(scratch, "perf.data", &["--itrace=b", "--ns", "--fields", "tid,cpu,time,addr"])?.text();
    let mut starts = HashMap::new();
    for line in script.lines() {
        if let [tid, cpu, time, .., address] = line.split_whitespace().collect::<Vec<_>>()[..] {
            starts.insert(format!("{cpu} {time} {address}"), tid.parse::<u32>().ok());
        }
    }
    let mut stretches = 0;
    for piece in &trace.pieces {
        let Some(Packet::Enable(Some(address))) = trace.packets_of(piece).next() else { continue };
        let (cpu, time) = (trace.streams[piece.stream as usize].processor, conversion.time(piece.label.time));
        let (seconds, nanoseconds) = (time / 1_000_000_000, time % 1_000_000_000);
        let start = format!("[{:03}] {seconds}.{nanoseconds:09}: {address:x}", cpu.unwrap_or(0));
        let (ours, perfs) = (piece.label.node.map(|node| threads[node as usize].tid), starts.get(&start).copied());
        ensure!(ours.is_some() && ours == perfs, "we give the stretch {start} to {ours:?}, and perf to {perfs:?}");
        stretches += 1;
    }
    ensure!(stretches == 10, "{stretches} stretches");
    Ok(())
}

fn pebs_samples(scratch: &Scratch) -> Result<()> {
    let (samples, product) = (PerfFile::read(&fetch(scratch, SAMPLES)?, &[])?.samples, Product::new(scratch));
    let info = json(&product, &["info", "perf.data"])?;
    ensure!(info["samples"] == 14 && info["samples_with_registers"] == 0, "{info:#}");
    let flow = product.inspector(&["flow", "perf.data"])?.finish()?;
    flow.expect(flow.status.code() == Some(2) && flow.stderr.contains("no Intel PT trace"), "a refusal")?;
    let script = perf_script(scratch, "perf.data", &["--fields", "tid,addr,ip"])?.text();
    let mut perfs: Vec<_> = script.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    let ours = samples.iter().map(|it| Some(format!("{} {:x} {:x}", it.tid?, it.address, it.instruction?)));
    let mut ours: Vec<_> = ours.flatten().collect();
    [&mut ours, &mut perfs].into_iter().for_each(|lines| lines.sort());
    ensure!(ours == perfs, "we read {ours:#?}, and perf {perfs:#?}");
    Ok(())
}

fn damaged(scratch: &Scratch) -> Result<()> {
    let (whole, mut random) = (fetch(scratch, TRACE)?, fastrand::Rng::with_seed(1));
    let mut readable = 0;
    for round in 0..150 {
        let mut bytes = whole[..if round % 3 == 0 { random.usize(1000..whole.len()) } else { whole.len() }].to_vec();
        for _ in 0..20 {
            // Most often in the header and the first records.
            let limit = bytes.len() >> random.u32(..9);
            bytes[random.usize(..limit)] = [0, 0xff, random.u8(..)][random.usize(..3)];
        }
        let Ok(PerfFile { trace, .. }) = PerfFile::read(&bytes, &[]) else { continue };
        let mut decoder = inspector_pt::decode::Decoder::new(&trace);
        trace.in_order().into_iter().for_each(|index| decoder.decode(index, &mut ()));
        readable += 1;
    }
    ensure!(readable > 10, "only {readable} damaged files were read");
    Ok(())
}
