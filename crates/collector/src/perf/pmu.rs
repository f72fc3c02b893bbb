//! Finds the processor's Intel PT, and chooses how to trace with it.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::path::Path;

use inspector_format::perf::{Purpose, TraceSetup};
use nix::unistd::Pid;

use super::events::{attribute, explain};
use crate::sys::perf::{Event, Target};

const DIRECTORY: &str = "/sys/bus/event_source/devices/intel_pt";

/// The `pt`, `tsc` and `branch` bits.
const TIMED_BRANCHES: u64 = 1 | 1 << 10 | 1 << 13;

/// A kind of packet that refines time, which tells a thread's nodes apart.
struct Timing {
    capability: &'static str,
    bit: u32,
    /// Names the mask of the rates on offer.
    rates: &'static str,
    rate_shift: u32,
    wanted_rate: u32,
}

const TIMINGS: [Timing; 2] = [
    Timing { capability: "caps/mtc", bit: 9, rates: "caps/mtc_periods", rate_shift: 14, wanted_rate: 3 },
    Timing { capability: "caps/psb_cyc", bit: 1, rates: "caps/cycle_thresholds", rate_shift: 19, wanted_rate: 8 },
];

/// How this machine would trace, or why it cannot.
pub fn probe() -> Result<TraceSetup, String> {
    let setup = describe(DIRECTORY.as_ref()).ok_or("this machine has no Intel PT")?;
    match Event::open(attribute(Purpose::Trace, Some(&setup)), Target::Task(Pid::this()), None) {
        Ok(_) => Ok(setup),
        Err(error) => Err(format!("Intel PT cannot be opened ({})", explain(&error))),
    }
}

fn describe(directory: &Path) -> Option<TraceSetup> {
    let text = |name: &str| fs::read_to_string(directory.join(name)).unwrap_or_default().trim().to_owned();
    let pmu_type = text("type").parse().ok()?;
    let timing = |timing: &Timing| {
        let offered = u32::from_str_radix(&text(timing.rates), 16).ok().filter(|_| text(timing.capability) == "1")?;
        let rate =
            (0..16_u32).filter(|rate| offered >> rate & 1 != 0).min_by_key(|rate| rate.abs_diff(timing.wanted_rate))?;
        Some(1 << timing.bit | u64::from(rate) << timing.rate_shift)
    };
    let ratio = text("tsc_art_ratio");
    let ratio = ratio.split_once(':').and_then(|(above, below)| above.parse().ok().zip(below.parse().ok()));
    let [family, model, stepping] = processor_model().unwrap_or_default();
    Some(TraceSetup {
        pmu_type,
        config: TIMED_BRANCHES | TIMINGS.iter().filter_map(timing).sum::<u64>(),
        snapshot: false,
        family,
        model,
        stepping,
        tsc_art_ratio: ratio.unwrap_or_default(),
        max_nonturbo_ratio: text("max_nonturbo_ratio").parse().unwrap_or(0),
    })
}

fn processor_model() -> io::Result<[u32; 3]> {
    let lines = BufReader::new(File::open("/proc/cpuinfo")?).lines().map_while(Result::ok);
    let first: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let value = |line: &String, name| line.split_once(':').filter(|(key, _)| key.trim() == name)?.1.trim().parse().ok();
    Ok(["cpu family", "model", "stepping"].map(|name| first.iter().find_map(|line| value(line, name)).unwrap_or(0)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_timing_on_offer_is_asked_for() {
        let directory = tempfile::tempdir().unwrap();
        let with = |files: &[(&str, &str)]| {
            fs::create_dir_all(directory.path().join("caps")).unwrap();
            files.iter().for_each(|(name, text)| fs::write(directory.path().join(name), format!("{text}\n")).unwrap());
            describe(directory.path())
        };
        assert_eq!(with(&[]), None);
        let oldest = with(&[("type", "8"), ("caps/mtc", "0"), ("caps/mtc_periods", "0")]).unwrap();
        assert_eq!((oldest.pmu_type, oldest.config, oldest.tsc_art_ratio), (8, 0x2401, (0, 0)));
        assert_ne!(oldest.family, 0);
        let timed = with(&[("caps/mtc", "1"), ("caps/mtc_periods", "249"), ("tsc_art_ratio", "250:2")]).unwrap();
        assert_eq!((timed.config, timed.tsc_art_ratio), (0xe601, (250, 2)));
        assert_eq!(with(&[("caps/psb_cyc", "1"), ("caps/cycle_thresholds", "3f")]).unwrap().config, 0x28_e603);
    }
}
