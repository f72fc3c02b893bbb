//! Lays out perf's attributes and records.

use inspector_format::perf::{SAMPLE_TYPE, SIDEBAND_TYPE};
use inspector_pt::decode::perf_file::layout::kind;

const ATTRIBUTE_BYTES: usize = 128;
const IN_USER_CODE: u16 = 2;
const HAS_BUILD_ID: u16 = 1 << 14;
const SWITCH_OUT: u16 = 1 << 13;
const BUILD_ID_BYTES: usize = 20;
const LONGEST_TEXT: usize = 4096;

/// The identifiers of the two events.
pub const TRACE: u64 = 1;
pub const FAULTS: u64 = 2;

pub fn words(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

pub fn pair(low: u32, high: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

/// A `perf_event_attr`.
pub fn attribute(id: u64, pmu: u32, config: u64) -> Vec<u8> {
    const IP: u64 = 1;
    const PROCESSOR: u64 = 1 << 7;
    // Without the kernel and the hypervisor, and with the fields of a sample after every record.
    const FLAGS: u64 = 1 << 5 | 1 << 6 | 1 << 18;
    const CONTEXT_SWITCH: u64 = 1 << 26;
    let (sampled, flags) =
        if id == TRACE { (SIDEBAND_TYPE | IP, FLAGS | CONTEXT_SWITCH) } else { (SAMPLE_TYPE & !PROCESSOR, FLAGS) };
    let mut bytes = words(&[pair(pmu, ATTRIBUTE_BYTES as u32), config, 1, sampled, 0, flags]);
    bytes.resize(ATTRIBUTE_BYTES, 0);
    bytes
}

/// When and where a record was made.
#[derive(Debug, Clone, Copy)]
pub struct Origin {
    pub pid: u32,
    pub tid: u32,
    pub time: u64,
    pub processor: u32,
}

impl Origin {
    fn task(self) -> u64 {
        pair(self.pid, self.tid)
    }
}

pub struct Records {
    pub bytes: Vec<u8>,
    /// The event that all but samples belong to.
    pub id: u64,
}

impl Records {
    pub fn push(&mut self, kind: u32, flags: u16, body: &[u8]) {
        self.bytes.extend(words(&[pair(kind, (8 + body.len() as u32) << 16 | u32::from(flags))]));
        self.bytes.extend(body);
    }

    fn sideband(&mut self, kind: u32, flags: u16, mut body: Vec<u8>, text: Option<&[u8]>, origin: Origin) {
        if let Some(text) = text {
            body.extend(text.iter().take(LONGEST_TEXT));
            body.resize((body.len() + 1).next_multiple_of(8), 0);
        }
        let processor = (self.id == TRACE).then_some(origin.processor.into());
        body.extend(
            [origin.task(), origin.time].into_iter().chain(processor).chain([self.id]).flat_map(u64::to_le_bytes),
        );
        self.push(kind, flags, &body);
    }

    pub fn name(&mut self, origin: Origin, name: &str) {
        const LONGEST_NAME: usize = 15;
        let name = &name[..name.floor_char_boundary(LONGEST_NAME)];
        self.sideband(kind::COMM, 0, words(&[origin.task()]), Some(name.as_bytes()), origin);
    }

    /// `place` is the address, the length and the offset in the file.
    pub fn mapping(&mut self, origin: Origin, place: [u64; 3], path: &[u8], build_id: &[u8]) {
        const READ_AND_EXECUTE: u32 = 5;
        const PRIVATE: u32 = 2;
        let build_id = if build_id.len() <= BUILD_ID_BYTES { build_id } else { &[] };
        let mut body = [words(&[origin.task()]), words(&place), vec![build_id.len() as u8, 0, 0, 0]].concat();
        body.extend(build_id.iter().chain(&[0; BUILD_ID_BYTES]).take(BUILD_ID_BYTES));
        body.extend(words(&[pair(READ_AND_EXECUTE, PRIVATE)]));
        let flags = if build_id.is_empty() { IN_USER_CODE } else { IN_USER_CODE | HAS_BUILD_ID };
        self.sideband(kind::MMAP2, flags, body, Some(path), origin);
    }

    pub fn switch(&mut self, from: Origin, to: Origin) {
        self.sideband(kind::SWITCH_CPU_WIDE, SWITCH_OUT, words(&[to.task()]), None, from);
        self.sideband(kind::SWITCH_CPU_WIDE, 0, words(&[from.task()]), None, to);
    }

    pub fn fault(&mut self, origin: Origin, ip: u64, address: u64) {
        let body = words(&[FAULTS, ip, origin.task(), origin.time, address]);
        self.push(kind::SAMPLE, IN_USER_CODE, &body);
    }
}
