//! What the notes say about the process as a whole.

use inspector_format::container::{Damage, Image, Recording};
use inspector_format::note::{self, BranchSource, FileKind, MemoryModel, Note, SwitchReason};
use inspector_format::wire::Source;
use inspector_format::{FileId, SiteId, Stamp};
use rustc_hash::FxHashMap;

use crate::text;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct File {
    pub path: String,
    pub kind: FileKind,
}

/// The point at which isolation stopped being safe.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Switch {
    pub reason: SwitchReason,
    pub applied: bool,
    pub thread: u32,
    pub site: SiteId,
    pub stamp: Stamp,
}

/// A point from which another deterministic run may differ.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Irregularity {
    pub cause: note::Irregularity,
    pub thread: u32,
    pub site: SiteId,
}

/// What was recorded of single instructions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tracing {
    pub branches: BranchSource,
    pub writes: bool,
    pub reads: bool,
    /// The accesses from one sample of the registers to the next, or 0 if there are no samples.
    pub sample_period: u32,
}

impl Default for Tracing {
    fn default() -> Self {
        Self { branches: BranchSource::Off, writes: false, reads: false, sample_period: 0 }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Process {
    pub pid: u32,
    pub program: String,
    /// Whether the run was in the shared memory model at its end.
    pub shared: bool,
    /// Whether it was recorded with `--exact`.
    pub exact: bool,
    pub tracing: Tracing,
    pub switch: Option<Switch>,
    /// Present if the threads took turns.
    pub seed: Option<u64>,
    pub irregularities: Vec<Irregularity>,
    pub warnings: Vec<String>,
    /// By thread number.
    pub thread_names: FxHashMap<u32, String>,
    /// One for each path of each inode.
    pub files: Vec<File>,
    /// For each of `files`, the first that has the same inode.
    pub(crate) inodes: Vec<u32>,
    file_indices: FxHashMap<FileId, u32>,
    /// The innermost address of each site, for a recording that lacks its symbols.
    pub(crate) site_addresses: FxHashMap<SiteId, u64>,
}

/// The files seen so far.
#[derive(Default)]
struct Identities {
    inodes: FxHashMap<(u64, u64), u32>,
    paths: FxHashMap<(u32, String), u32>,
}

impl Process {
    /// Reads the notes up to any damage.
    pub fn read(recording: &Recording, image: &Image) -> (Self, Option<Damage>) {
        let mut process = Self::default();
        let mut identities = Identities::default();
        let outcome = image.notes.iter().try_for_each(|chunk| {
            let bytes = recording.read(chunk)?;
            let mut source = Source(&bytes);
            while !source.0.is_empty() {
                process.add(Note::decode(&mut source).map_err(|_| chunk.malformed())?, &mut identities);
            }
            Ok(())
        });
        (process, outcome.err())
    }

    /// The first of `files` that is the same file as this one, perhaps by another name.
    pub fn inode(&self, file: u32) -> u32 {
        self.inodes[file as usize]
    }

    /// An index into `files`.
    pub fn file_index(&self, file: FileId) -> Option<u32> {
        self.file_indices.get(&file).copied()
    }

    fn add(&mut self, note: Note<'_>, identities: &mut Identities) {
        match note {
            Note::Image { pid, program, memory, exact, .. } => {
                (self.pid, self.program, self.exact) = (pid, text::decode(program), exact);
                self.shared = memory == MemoryModel::Shared;
            }
            Note::Module { .. } | Note::Code { .. } | Note::Stuck { .. } => {}
            Note::Deterministic { seed } => self.seed = Some(seed),
            Note::Irregular { cause, thread, site, .. } => {
                self.irregularities.push(Irregularity { cause, thread, site })
            }
            Note::Tracing { branches, writes, reads } => {
                self.tracing = Tracing { branches, writes, reads, ..self.tracing }
            }
            Note::Sampling { period } => self.tracing.sample_period = period,
            Note::Site { id, frames } => {
                self.site_addresses.extend(frames.as_slice().first().map(|&first| (id, first)))
            }
            Note::File { id, kind, device, inode, path } => {
                let (path, unused) = (text::decode(path), self.files.len() as u32);
                // Without an inode, nothing shows that two files are one.
                let first =
                    if inode == 0 { unused } else { *identities.inodes.entry((device, inode)).or_insert(unused) };
                let index = *identities.paths.entry((first, path.clone())).or_insert(unused);
                if index == unused {
                    self.files.push(File { path, kind });
                    self.inodes.push(first);
                }
                self.file_indices.insert(id, index);
            }
            Note::Switch { reason, applied, thread, site, stamp } => {
                self.shared |= applied;
                if self.switch.is_none_or(|first| applied && !first.applied) {
                    self.switch = Some(Switch { reason, applied, thread, site, stamp });
                }
            }
            Note::ThreadName { thread, name } => {
                self.thread_names.insert(thread, text::decode(name));
            }
            Note::Warning { text } => self.warnings.push(text::decode(text)),
        }
    }
}
