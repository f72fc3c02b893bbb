//! Reads the values of options. A failure says what was expected instead.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;

use inspector_channel::Settings;
use inspector_format::note::{BranchSource, MemoryModel};

pub fn parse_path(value: &[u8]) -> Result<PathBuf, &'static str> {
    match value {
        b"" | b"-" => Err("the name of a file"),
        _ => Ok(OsStr::from_bytes(value).into()),
    }
}

pub fn parse_switch(value: &[u8]) -> Result<bool, &'static str> {
    match value.to_ascii_lowercase().as_slice() {
        b"1" | b"true" | b"yes" | b"on" => Ok(true),
        b"0" | b"false" | b"no" | b"off" => Ok(false),
        _ => Err("1 or 0"),
    }
}

pub fn parse_number<T: FromStr>(value: &[u8]) -> Option<T> {
    str::from_utf8(value).ok()?.trim().parse().ok()
}

/// Gives milliseconds.
pub fn parse_patience(value: &[u8]) -> Result<u32, &'static str> {
    let seconds = parse_number::<f64>(value).filter(|seconds| (0.01..=1e6).contains(seconds));
    seconds.map(|seconds| (seconds * 1000.0) as u32).ok_or("a number of seconds, from 0.01 to 1000000")
}

pub fn parse_slots(value: &[u8]) -> Result<u32, &'static str> {
    parse_number(value)
        .filter(|slots| (1..=1_000_000).contains(slots))
        .ok_or("a number of 4 MB slots, from 1 to 1000000")
}

pub fn parse_memory(value: &[u8]) -> Result<MemoryModel, &'static str> {
    match value {
        b"auto" => Ok(MemoryModel::Auto),
        b"isolated" => Ok(MemoryModel::Isolated),
        b"shared" => Ok(MemoryModel::Shared),
        _ => Err("auto, isolated or shared"),
    }
}

pub fn parse_branches(value: &[u8]) -> Result<Option<BranchSource>, &'static str> {
    match value {
        b"auto" => Ok(None),
        b"pt" => Ok(Some(BranchSource::Pt)),
        b"soft" => Ok(Some(BranchSource::Soft)),
        b"off" => Ok(Some(BranchSource::Off)),
        _ => Err("auto, pt, soft or off"),
    }
}

pub fn parse_accesses(value: &[u8], settings: &mut Settings) -> Result<(), &'static str> {
    const EXPECTED: &str = "off, writes, all, unfiltered or sample:N with N from 1 to 1000000000";
    (settings.writes, settings.reads, settings.unfiltered, settings.sample_period) = (false, false, false, 0);
    for part in value.split(|&byte| byte == b',') {
        match part.trim_ascii() {
            b"off" => {}
            b"writes" => settings.writes = true,
            b"all" => (settings.writes, settings.reads) = (true, true),
            b"unfiltered" => settings.unfiltered = true,
            other => {
                let period = other.strip_prefix(b"sample:").and_then(parse_number);
                settings.sample_period =
                    period.filter(|period| (1..=1_000_000_000).contains(period)).ok_or(EXPECTED)?;
            }
        }
    }
    Ok(())
}
