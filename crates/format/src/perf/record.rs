//! Reads the kernel's records, as the collector's events lay them out.

use crate::wire::{Malformed, Source};

/// The `sample_type` of an event that takes no samples: TID, TIME, CPU and IDENTIFIER. All set `sample_id_all`.
pub const SIDEBAND_TYPE: u64 = 1 << 1 | 1 << 2 | 1 << 7 | 1 << 16;
/// The `sample_type` of page faults, which adds IP and ADDR.
pub const SAMPLE_TYPE: u64 = SIDEBAND_TYPE | 1 | 1 << 3;
/// The `sample_type` of accesses, which adds REGS_INTR.
pub const ACCESS_TYPE: u64 = SAMPLE_TYPE | 1 << 18;
/// Their `sample_regs_intr`: the sixteen general registers.
pub const SAMPLED_REGISTERS: u64 = 0x00ff_00ff;

/// The flags of [`RecordKind::Aux`].
pub mod aux_flags {
    /// The buffer was full, and the kernel has disabled the event.
    pub const TRUNCATED: u64 = 1;
    /// Packets are missing.
    pub const PARTIAL: u64 = 4;
}

const HEADER_BYTES: usize = 8;
const ORIGIN_BYTES: usize = 32;
const SWITCH_OUT: u64 = 1 << 13;
const EXACT_IP: u64 = 1 << 14;
const REGISTERS_64_BIT: u64 = 2;

/// The task that was running when a record was made.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Origin {
    pub pid: u32,
    pub tid: u32,
    pub time: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RecordKind<'a> {
    /// The instruction at `ip` took a page fault on `address`.
    Fault {
        ip: u64,
        address: u64,
    },
    /// The instruction at `ip` used `address`, and left `registers`: the words of [`SAMPLED_REGISTERS`].
    Access {
        ip: u64,
        address: u64,
        registers: &'a [u8; 128],
    },
    /// This many records did not fit in the buffer.
    Lost {
        count: u64,
    },
    /// The origin's task left the processor, or got it.
    Switch {
        out: bool,
    },
    /// Tracing starts on the processor, in this task.
    TraceStart {
        pid: u32,
        tid: u32,
    },
    /// The processor wrote this part of the AUX stream.
    Aux {
        offset: u64,
        size: u64,
        flags: u64,
    },
    /// An executable mapping.
    Map {
        address: u64,
        length: u64,
        offset: u64,
        path: &'a [u8],
    },
    Other,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Record<'a> {
    pub kind: RecordKind<'a>,
    pub origin: Origin,
    /// All of it, as the kernel wrote it.
    pub bytes: &'a [u8],
}

/// The records in a chunk. It ends after the first error.
#[derive(Debug, Clone)]
pub struct Records<'a>(pub &'a [u8]);

impl<'a> Iterator for Records<'a> {
    type Item = Result<Record<'a>, Malformed>;

    fn next(&mut self) -> Option<Self::Item> {
        let rest = std::mem::take(&mut self.0);
        (!rest.is_empty()).then(|| parse(rest).inspect(|record| self.0 = &rest[record.bytes.len()..]))
    }
}

fn word(source: &mut Source<'_>) -> Result<u64, Malformed> {
    Ok(u64::from_le_bytes(source.bytes(8)?.try_into().map_err(|_| Malformed)?))
}

fn task(source: &mut Source<'_>) -> Result<(u32, u32), Malformed> {
    word(source).map(|both| (both as u32, (both >> 32) as u32))
}

fn origin(source: &mut Source<'_>) -> Result<Origin, Malformed> {
    let (pid, tid) = task(source)?;
    Ok(Origin { pid, tid, time: word(source)? })
}

fn parse(rest: &[u8]) -> Result<Record<'_>, Malformed> {
    const LOST: u32 = 2;
    const SAMPLE: u32 = 9;
    const MMAP2: u32 = 10;
    const AUX: u32 = 11;
    const ITRACE_START: u32 = 12;
    const SWITCH: u32 = 14;
    const SWITCH_CPU_WIDE: u32 = 15;
    let header = word(&mut Source(rest))?;
    let bytes = rest.get(..(header >> 48) as usize).ok_or(Malformed)?;
    let body = bytes.get(HEADER_BYTES..).ok_or(Malformed)?;
    if header as u32 == SAMPLE {
        let body = &mut Source(body);
        let (_identifier, ip, origin, address) = (word(body)?, word(body)?, origin(body)?, word(body)?);
        let (_processor, is_exact) = (word(body), (header >> 32) & EXACT_IP != 0);
        let kind = match (word(body), body.0.first_chunk()) {
            (Err(Malformed), _) => RecordKind::Fault { ip, address },
            (Ok(REGISTERS_64_BIT), Some(registers)) if is_exact => RecordKind::Access { ip, address, registers },
            _ => RecordKind::Other,
        };
        return Ok(Record { kind, origin, bytes });
    }
    let (body, tail) = body.split_last_chunk::<ORIGIN_BYTES>().ok_or(Malformed)?;
    let body = &mut Source(body);
    let kind = match header as u32 {
        LOST => RecordKind::Lost { count: word(body).and_then(|_identifier| word(body))? },
        SWITCH | SWITCH_CPU_WIDE => RecordKind::Switch { out: (header >> 32) & SWITCH_OUT != 0 },
        ITRACE_START => task(body).map(|(pid, tid)| RecordKind::TraceStart { pid, tid })?,
        AUX => RecordKind::Aux { offset: word(body)?, size: word(body)?, flags: word(body)? },
        MMAP2 => {
            const FILE_IDENTITY_AND_MODE_BYTES: usize = 32;
            let (_task, address, length, offset) = (task(body)?, word(body)?, word(body)?, word(body)?);
            body.bytes(FILE_IDENTITY_AND_MODE_BYTES)?;
            RecordKind::Map {
                address,
                length,
                offset,
                path: body.0.split(|&byte| byte == 0).next().unwrap_or_default(),
            }
        }
        _ => RecordKind::Other,
    };
    Ok(Record { kind, origin: origin(&mut Source(tail))?, bytes })
}
