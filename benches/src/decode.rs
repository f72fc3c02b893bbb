//! How small a branch trace is, and how fast it decodes beside libipt's block decoder.

use std::convert::Infallible;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use inspector_pt::decode::perf_file::PerfFile;
use inspector_pt::decode::{Batch, Decoder, Run, Turn, Visitor};

use crate::measure::median;
use crate::report::{number, print_table};
use crate::targets::Verdict;
use crate::tool::RECORDING;
use crate::workload::{Group, WORKLOADS, Workload};
use crate::{Setup, process};

pub const NAME: &str = "decode";

/// Of each thread, both decoders take the packets up to the first PSB after its share of this many bytes.
const DECODED_BYTES: usize = 1 << 20;
const EXPORTED: &str = "perf.data";

struct Figures {
    name: &'static str,
    branches: f64,
    /// What each branch adds to the file.
    bits: f64,
    /// Millions of instructions a second: libipt's, ours on one processor, and ours on all.
    speeds: [f64; 3],
}

#[derive(Default)]
struct Count(u64);

impl Visitor for Count {
    #[inline(always)]
    fn run(&mut self, run: Run<'_>) {
        self.0 += u64::from(run.instructions);
    }

    fn turn(&mut self, _: Turn) {}
}

impl Batch for Count {}

/// Prints its table.
pub fn measure(setup: &Setup) -> Result<Vec<Verdict>> {
    let tests = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests");
    let mut compiler = Command::new("gcc");
    compiler.args(["-O2", "-D_GNU_SOURCE", "-Iprograms", "subjects/flow/libipt.c", "-lipt", "-o"]);
    let built = compiler.arg(setup.folder.join("libipt")).current_dir(tests).status().context("cannot run gcc")?;
    ensure!(built.success(), "cannot build against libipt; install libipt-dev");
    let chosen = WORKLOADS.iter().filter(|workload| matches!(workload.group, Group::Twelve | Group::Debian));
    let rows = chosen.map(|workload| figures(setup, workload)).collect::<Result<Vec<_>>>()?;

    let cells = |row: &Figures| {
        let numbers = [row.branches / 1e6, row.bits].into_iter().chain(row.speeds).map(number);
        [row.name.to_owned()].into_iter().chain(numbers).collect()
    };
    let headings = ["Workload", "Million branches", "Bits a branch", "libipt", "One processor", "All processors"];
    print_table("Branch traces, and million instructions decoded a second", &headings, rows.iter().map(cells));
    let bits = rows.iter().map(|row| row.bits).sum::<f64>() / rows.len() as f64;
    let least = rows.iter().map(|row| row.speeds[1] / row.speeds[0]).fold(f64::INFINITY, f64::min);
    let verdict = |measure: &str, target: &str, value, is_met| Verdict {
        measure: measure.into(),
        target: target.into(),
        measured: number(value),
        is_met,
    };
    Ok(vec![
        verdict("Compressed bits a branch: mean", "under 1", bits, bits < 1.0),
        verdict("Decoding on one processor: least speed-up over libipt", "at least 1", least, least >= 1.0),
    ])
}

fn figures(setup: &Setup, workload: &Workload) -> Result<Figures> {
    eprintln!("{NAME}: {}", workload.name);
    workload.prepare(setup, false)?;
    let run = |words: &[&str]| -> Result<Vec<u8>> {
        let words: Vec<_> = words.iter().map(|&word| word.to_owned()).collect();
        let finished = process::run(setup, &words, false, |_| Ok(()))?;
        finished.with_context(|| format!("`{}` ran out of time; raise --limit", words.join(" ")))?;
        Ok(fs::read(setup.folder.join(process::OUTPUT))?)
    };
    let (inspector, program) = (&*setup.inspector.to_string_lossy(), workload.words(setup, 0));
    let record = |source: &str| -> Result<f64> {
        let prefix = [inspector, "record", "--quiet", "--branches", source, "--"];
        run(&prefix.into_iter().chain(program.iter().map(String::as_str)).collect::<Vec<_>>())?;
        Ok(setup.folder.join(RECORDING).metadata()?.len() as f64)
    };
    let (without, with) = (record("off")?, record("soft")?);
    let info: serde_json::Value = serde_json::from_slice(&run(&[inspector, "info", RECORDING, "--json"])?)?;
    let branches = info["branches"].as_f64().context("`info` counted no branches")?;
    let share = DECODED_BYTES / info["threads"].as_u64().context("`info` counted no threads")? as usize;
    run(&[inspector, "graph", RECORDING, "--perf", "-o", EXPORTED])?;

    let trace = PerfFile::read(&fs::read(setup.folder.join(EXPORTED))?, &[])?.trace;
    let mut pieces = trace.in_order();
    pieces.retain(|&index| trace.pieces[index].sync < share);
    let alone = || {
        let (mut decoder, mut count) = (Decoder::new(&trace), Count::default());
        pieces.iter().for_each(|&index| decoder.decode(index, &mut count));
        count.0
    };
    let together = || {
        let mut total = 0;
        let Ok(()) = trace.decode(&pieces, |Count(count)| {
            total += count;
            Ok::<_, Infallible>(())
        });
        total
    };
    let ours = |decode: &dyn Fn() -> u64| {
        let started = Instant::now();
        decode() as f64 / started.elapsed().as_secs_f64()
    };
    let instructions = alone() as f64;
    let libipt = || -> Result<f64> {
        let answer = String::from_utf8(run(&["./libipt", EXPORTED, &share.to_string()])?)?;
        let (count, seconds) = answer.trim().split_once(' ').context("no answer from libipt")?;
        // It runs on to the next branch, where we stop at the PSB.
        ensure!((count.parse::<f64>()? / instructions - 1.0).abs() < 1e-3, "libipt found {count}, not {instructions}");
        Ok(instructions / seconds.parse::<f64>()?)
    };
    let rounds = (0..setup.repeats).map(|_| Ok([libipt()?, ours(&alone), ours(&together)]));
    let rounds = rounds.collect::<Result<Vec<_>>>()?;
    [RECORDING, EXPORTED].iter().try_for_each(|file| fs::remove_file(setup.folder.join(file)))?;
    let speeds = [0, 1, 2].map(|decoder| median(rounds.iter().map(|round| round[decoder] / 1e6)));
    Ok(Figures { name: workload.name, branches, bits: (with - without) * 8.0 / branches, speeds })
}
