//! Finds the processor's precise events for loads and stores. This has never run on a processor that has them.

use std::fs;
use std::path::Path;

use inspector_format::perf::Purpose;
use nix::unistd::Pid;
use perf_event_open_sys::bindings::perf_event_attr;

use super::events::{attribute, explain};
use crate::sys::perf::{Event, Target};

/// A processor with two kinds of core has no such folder, and is left to the software tracer.
const DIRECTORY: &str = "/sys/bus/event_source/devices/cpu";
const EVENTS: [&str; 2] = ["mem-loads", "mem-stores"];
const CONFIGS: [&str; 3] = ["config", "config1", "config2"];

/// How to sample loads and stores.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Pebs {
    pmu_type: u32,
    /// Of each event, the words that `CONFIGS` names.
    configs: [[u64; CONFIGS.len()]; EVENTS.len()],
    period: u32,
}

impl Pebs {
    /// How this machine would sample, or why it cannot.
    pub fn probe(period: u32) -> Result<Self, String> {
        let pebs = Self::describe(DIRECTORY.as_ref(), period).ok_or("this machine has no PEBS for loads and stores")?;
        let open = |attribute| Event::open(attribute, Target::Task(Pid::this()), None).map(drop);
        let opened = pebs.attributes().into_iter().try_for_each(open);
        opened.map(|()| pebs).map_err(|error| format!("PEBS cannot be opened ({})", explain(&error)))
    }

    fn describe(directory: &Path, period: u32) -> Option<Self> {
        let text = |folder: &str, name: &str| fs::read_to_string(directory.join(folder).join(name)).ok();
        let [loads, stores] = EVENTS.map(|name| encode(&text("events", name)?, |field| text("format", field)));
        Some(Self { pmu_type: text("", "type")?.trim().parse().ok()?, configs: [loads?, stores?], period })
    }

    /// Each event counts by itself, so one load in `period` is sampled, and one store.
    pub fn attributes(&self) -> [perf_event_attr; EVENTS.len()] {
        self.configs.map(|[config, config1, config2]| {
            let mut attribute = perf_event_attr { type_: self.pmu_type, config, ..attribute(Purpose::Accesses, None) };
            (attribute.config1, attribute.config2, attribute.sample_period) = (config1, config2, self.period.into());
            attribute
        })
    }
}

/// Encodes terms like `event=0xcd,ldlat=3`. `format` says where a field's bits go, as in `config:0-7,32-35`.
fn encode(terms: &str, format: impl Fn(&str) -> Option<String>) -> Option<[u64; CONFIGS.len()]> {
    let mut configs = [0; CONFIGS.len()];
    for term in terms.trim().split(',') {
        let (field, value) = term.split_once('=').unwrap_or((term, "1"));
        let value = value.strip_prefix("0x").map_or_else(|| value.parse(), |hex| u64::from_str_radix(hex, 16)).ok()?;
        let format = format(field)?;
        let (config, places) = format.split_once(':')?;
        let config = &mut configs[CONFIGS.iter().position(|&name| name == config)?];
        for (bit, place) in (0..u64::BITS).zip(super::events::parse_list(places)) {
            *config |= (value >> bit & 1).checked_shl(place)?;
        }
    }
    Some(configs)
}

#[cfg(test)]
mod tests {
    use inspector_format::perf::{RecordKind, Records};

    use super::*;

    #[test]
    fn events_are_encoded_as_the_kernel_describes_them() {
        let directory = tempfile::tempdir().unwrap();
        ["events", "format"].iter().for_each(|folder| fs::create_dir(directory.path().join(folder)).unwrap());
        let with = |files: &[(&str, &str)]| {
            files.iter().for_each(|(name, text)| fs::write(directory.path().join(name), format!("{text}\n")).unwrap());
            Pebs::describe(directory.path(), 5000)
        };
        with(&[("type", "4"), ("format/event", "config:0-7,32-35"), ("format/umask", "config:8-15")]);
        with(&[("events/mem-loads", "event=0xcd,umask=0x1,ldlat=3"), ("events/mem-stores", "event=0x1d0,umask=0x82")]);
        assert_eq!(with(&[]), None);
        let [loads, stores] = with(&[("format/ldlat", "config1:0-15")]).unwrap().attributes();
        assert_eq!((loads.type_, loads.config, loads.config1, loads.sample_period), (4, 0x1cd, 3, 5000));
        assert_eq!((stores.config, stores.config1, stores.precise_ip()), (0x1_0000_82d0, 0, 2));
        assert_eq!(stores.sample_regs_intr.count_ones(), 16);
    }

    #[test]
    fn only_a_sample_with_an_exact_instruction_and_registers_is_an_access() {
        let record = |flags: u64, registers: &[u64]| -> Vec<u8> {
            let words = [&[7, 0x40_1000, 12 << 32 | 11, 99, 0x60_0000, 1], registers].concat();
            let header = 9 | flags << 32 | (8 + 8 * words.len() as u64) << 48;
            [header].into_iter().chain(words).flat_map(u64::to_le_bytes).collect()
        };
        let kind = |bytes| Records(bytes).next().unwrap().unwrap().kind;
        let records = [record(1 << 14, &[2; 17]), record(0, &[2; 17]), record(1 << 14, &[0]), record(0, &[])];
        let [exact, inexact, bare, fault] = records.each_ref().map(|bytes| kind(bytes));
        assert!(matches!(exact, RecordKind::Access { ip: 0x40_1000, address: 0x60_0000, registers: [2, 0, ..] }));
        assert_eq!([inexact, bare], [RecordKind::Other; 2]);
        assert_eq!(fault, RecordKind::Fault { ip: 0x40_1000, address: 0x60_0000 });
    }
}
