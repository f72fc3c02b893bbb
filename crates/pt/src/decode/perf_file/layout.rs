//! The frame of a perf.data file: its events' attributes and its records.

use rustc_hash::FxHashMap;

pub const MAGIC: &[u8; 8] = b"PERFILE2";

/// The types of record.
pub mod kind {
    pub const MMAP: u32 = 1;
    pub const LOST: u32 = 2;
    pub const COMM: u32 = 3;
    pub const FORK: u32 = 7;
    pub const SAMPLE: u32 = 9;
    pub const MMAP2: u32 = 10;
    pub const AUX: u32 = 11;
    pub const ITRACE_START: u32 = 12;
    pub const SWITCH: u32 = 14;
    pub const SWITCH_CPU_WIDE: u32 = 15;
    /// From here on they are perf's own, and do not end in the fields of a sample.
    pub const ATTRIBUTE: u32 = 64;
    pub const TRACING_DATA: u32 = 66;
    pub const BUILD_ID: u32 = 67;
    pub const AUXTRACE_INFO: u32 = 70;
    pub const AUXTRACE: u32 = 71;
    pub const COMPRESSED: [u32; 2] = [81, 83];
}

/// The bit of a header's features that announces build ids.
const BUILD_ID_FEATURE: u32 = 2;

const PIPE_HEADER_BYTES: usize = 16;
const SAMPLE_ID_ALL: u64 = 1 << 18;
const IDENTIFIER: u64 = 1 << 16;

/// Little-endian fields. Those past the end read as zero.
#[derive(Debug, Clone, Copy, Default)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn from(self, offset: usize) -> Self {
        Self(self.0.get(offset..).unwrap_or_default())
    }

    pub fn u64(self, offset: usize) -> u64 {
        self.from(offset).0.first_chunk().map_or(0, |&bytes| u64::from_le_bytes(bytes))
    }

    pub fn u32(self, offset: usize) -> u32 {
        self.from(offset).0.first_chunk().map_or(0, |&bytes| u32::from_le_bytes(bytes))
    }

    pub fn bytes(self, offset: usize, length: usize) -> &'a [u8] {
        let rest = self.from(offset).0;
        &rest[..length.min(rest.len())]
    }

    pub fn text(self, offset: usize) -> &'a [u8] {
        self.from(offset).0.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    /// The part of `self` that the offset and size at the start of `entry` point to.
    fn section(self, entry: Self) -> Self {
        Self(self.bytes(entry.u64(0) as usize, entry.u64(8) as usize))
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Record<'a> {
    pub kind: u32,
    pub flags: u16,
    pub body: Fields<'a>,
    /// What follows an AUXTRACE record.
    pub payload: &'a [u8],
}

/// Who and where a record is from. What the event does not sample is `None`, or 0.
#[derive(Debug, Clone, Copy, Default)]
pub struct Origin {
    /// The process and the thread.
    pub task: Option<(u32, u32)>,
    pub time: u64,
    pub processor: Option<u32>,
}

/// A sample of a precise event, such as PEBS, that has a data address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AccessSample {
    pub tid: Option<u32>,
    pub instruction: Option<u64>,
    pub address: u64,
    /// Its event was to sample the registers too.
    pub has_registers: bool,
}

#[derive(Debug, Default)]
pub struct Layout<'a> {
    pub attributes: Vec<Fields<'a>>,
    /// Which of those each identifier belongs to.
    owners: FxHashMap<u64, usize>,
    /// Without the samples.
    pub records: Vec<Record<'a>>,
    samples: Vec<Fields<'a>>,
    pub is_truncated: bool,
}

impl<'a> Layout<'a> {
    pub fn read(bytes: &'a [u8]) -> Self {
        let (file, mut layout) = (Fields(bytes), Self::default());
        if file.u64(8) as usize == PIPE_HEADER_BYTES {
            layout.add_records(file.from(PIPE_HEADER_BYTES), None);
            return layout;
        }
        let mut budget = bytes.len();
        for entry in file.section(file.from(24)).0.chunks_exact((file.u64(16) as usize).max(64)) {
            let ids = file.section(Fields(&entry[entry.len() - 16..])).bytes(0, budget);
            budget -= ids.len();
            layout.add_attribute(Fields(entry), ids);
        }
        let (start, size, features) = (file.u64(40) as usize, file.u64(48) as usize, file.u64(72));
        // A perf that was killed has not written the size.
        let data = if size == 0 { file.from(start) } else { file.section(file.from(40)) };
        layout.is_truncated = size == 0 || data.0.len() < size;
        layout.add_records(data, None);
        if !layout.is_truncated && features & 1 << BUILD_ID_FEATURE != 0 {
            let earlier = (features & ((1 << BUILD_ID_FEATURE) - 1)).count_ones() as usize;
            layout.add_records(file.section(file.from(start + size).from(16 * earlier)), Some(kind::BUILD_ID));
        }
        layout
    }

    fn add_attribute(&mut self, attribute: Fields<'a>, ids: &[u8]) {
        self.owners.extend(ids.chunks_exact(8).map(|id| (Fields(id).u64(0), self.attributes.len())));
        self.attributes.push(attribute);
    }

    fn add_records(&mut self, mut rest: Fields<'a>, all_of_kind: Option<u32>) {
        while !rest.0.is_empty() {
            let (kind, flags, size) = (rest.u32(0), rest.u32(4) as u16, (rest.u32(4) >> 16) as usize);
            let Some(body) = rest.0.get(8..size).map(Fields) else { return self.is_truncated = true };
            let payload_size = match kind {
                kind::AUXTRACE => body.u64(0) as usize,
                kind::TRACING_DATA => body.u32(0) as usize,
                _ => 0,
            };
            let payload = rest.bytes(size, payload_size);
            self.is_truncated |= payload.len() < payload_size;
            rest = rest.from(size + payload.len());
            match all_of_kind.unwrap_or(kind) {
                kind::ATTRIBUTE => self.add_attribute(body, body.from(body.u32(4) as usize).0),
                kind::SAMPLE => self.samples.push(body),
                kind => self.records.push(Record { kind, flags, body, payload }),
            }
        }
    }

    pub fn access_samples(&self) -> impl Iterator<Item = AccessSample> {
        const PRECISE: u64 = 3 << 15;
        const REGISTERS: u64 = 1 << 18;
        // A sample starts with the identifier, the instruction, the task, the time, the address and the id.
        let fields = |attribute: Fields<'_>, body: Fields<'_>| {
            let mut offsets = (0..body.0.len() / 8).map(|word| 8 * word);
            [16, 0, 1, 2, 3, 6]
                .map(|bit| (attribute.u64(24) >> bit & 1 != 0).then(|| Some(body.u64(offsets.next()?)))?)
        };
        self.samples.iter().filter_map(move |&body| {
            let [identifier, .., id] = fields(*self.attributes.first()?, body);
            let attribute = self.attributes[identifier.or(id).and_then(|id| self.owners.get(&id)).map_or(0, |&at| at)];
            let [_, instruction, task, _, address, _] = fields(attribute, body);
            let (tid, has_registers) = (task.map(|both| (both >> 32) as u32), attribute.u64(24) & REGISTERS != 0);
            let address = address.filter(|_| attribute.u64(40) & PRECISE != 0)?;
            Some(AccessSample { tid, instruction, address, has_registers })
        })
    }

    pub fn origin(&self, Record { kind, body, .. }: &Record<'_>) -> Origin {
        let first =
            self.attributes.first().filter(|first| *kind < kind::ATTRIBUTE && first.u64(40) & SAMPLE_ID_ALL != 0);
        let Some(first) = first else { return Origin::default() };
        let owner = self.owners.get(&body.u64(body.0.len().saturating_sub(8)));
        let sampled =
            owner.filter(|_| first.u64(24) & IDENTIFIER != 0).map_or(first, |&at| &self.attributes[at]).u64(24);
        // From the end: the identifier, the processor, the stream, the id, the time and the task.
        let mut end = body.0.len();
        let [_, processor, _, _, time, task] = [16, 7, 9, 6, 2, 1].map(|bit| {
            (sampled >> bit & 1 != 0).then(|| {
                end = end.saturating_sub(8);
                body.u64(end)
            })
        });
        let task = task.map(|both| (both as u32, (both >> 32) as u32));
        Origin { task, time: time.unwrap_or(0), processor: processor.map(|processor| processor as u32) }
    }
}
