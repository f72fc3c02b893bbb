//! What a perf.data file says of its tasks: their names, their code, and when they ran.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::layout::{Layout, Origin, Record, kind};
use crate::decode::{Backing, Binary, Mapping, Schedule};

const SWITCH_OUT: u16 = 1 << 13;
const MAPS_DATA: u16 = 1 << 13;
const MAP_HAS_BUILD_ID: u16 = 1 << 14;
const BUILD_ID_HAS_SIZE: u16 = 1 << 15;
const BUILD_ID_BYTES: usize = 20;
const PROT_EXEC: u32 = 4;

/// Children share their parents' mappings by copying them. Past this many in all, they start with none.
const MOST_INHERITED: usize = 1 << 24;

#[derive(Default)]
pub struct Tasks<'a> {
    pub schedule: Schedule,
    /// By thread.
    pub processes: FxHashMap<u32, u32>,
    pub names: FxHashMap<u32, &'a [u8]>,
    /// By process.
    pub mappings: FxHashMap<u32, Vec<Mapping>>,
    pub lost_records: u64,
    inherited: usize,
    build_ids: FxHashMap<&'a [u8], &'a [u8]>,
    binaries: FxHashMap<(&'a [u8], &'a [u8]), Arc<Binary>>,
}

impl<'a> Tasks<'a> {
    /// `tsc` converts the time of a record.
    pub fn read(layout: &Layout<'a>, tsc: impl Fn(u64) -> u64, folders: &[PathBuf]) -> Self {
        let mut records: Vec<_> = layout.records.iter().map(|record| (layout.origin(record), record)).collect();
        records.sort_by_key(|(origin, record)| (record.kind != kind::BUILD_ID, origin.time));
        let mut tasks = Self::default();
        for (origin, record) in records {
            tasks.add(record, Origin { time: if origin.time == 0 { 0 } else { tsc(origin.time) }, ..origin }, folders);
        }
        tasks
    }

    fn add(&mut self, &Record { kind, flags, body, .. }: &Record<'a>, origin: Origin, folders: &[PathBuf]) {
        let (process, thread) = (body.u32(0), body.u32(4));
        match (kind, origin.processor, origin.task) {
            (kind::BUILD_ID, ..) => {
                let size = if flags & BUILD_ID_HAS_SIZE != 0 { body.u32(24) as u8 as usize } else { BUILD_ID_BYTES };
                self.build_ids.insert(body.text(28), body.bytes(4, size.min(BUILD_ID_BYTES)));
            }
            (kind::LOST, ..) => self.lost_records = self.lost_records.saturating_add(body.u64(8)),
            (kind::COMM, ..) => {
                self.processes.insert(thread, process);
                self.names.insert(thread, body.text(8));
            }
            (kind::FORK, ..) => {
                let (parent, thread, parent_thread) = (body.u32(4), body.u32(8), body.u32(12));
                self.processes.insert(thread, process);
                self.names.extend(self.names.get(&parent_thread).map(|&name| (thread, name)));
                if process != parent && self.inherited < MOST_INHERITED {
                    let copies = self.mappings.get(&parent).cloned().unwrap_or_default();
                    self.inherited += copies.len();
                    let copies = copies.into_iter().map(|mapping| Mapping { since: origin.time, ..mapping });
                    self.mappings.entry(process).or_default().extend(copies);
                }
            }
            (kind::MMAP | kind::MMAP2, ..) if flags & MAPS_DATA == 0 => {
                let (start, length, offset) = (body.u64(8), body.u64(16), body.u64(24));
                if kind == kind::MMAP2 && body.u32(56) & PROT_EXEC == 0 {
                    return;
                }
                let path = body.text(if kind == kind::MMAP { 32 } else { 64 });
                let build_id = match flags & MAP_HAS_BUILD_ID {
                    0 => self.build_ids.get(path).copied().unwrap_or_default(),
                    _ => body.bytes(36, (body.u32(32) as u8 as usize).min(BUILD_ID_BYTES)),
                };
                let open = || Arc::new(Binary::new(OsStr::from_bytes(path).into(), build_id.to_vec(), 0, folders));
                let backing = match path {
                    // Generated code, which no file holds.
                    b"//anon" => Backing::Bytes([].into()),
                    _ => Backing::File(self.binaries.entry((path, build_id)).or_insert_with(open).clone(), offset),
                };
                let mapping = Mapping { addresses: start..start.saturating_add(length), backing, since: origin.time };
                self.processes.insert(thread, process);
                self.mappings.entry(process).or_default().push(mapping);
            }
            (kind::ITRACE_START, processor, _) => {
                self.processes.insert(thread, process);
                processor.into_iter().for_each(|processor| self.schedule.arrive(processor, origin.time, thread));
            }
            (kind::SWITCH | kind::SWITCH_CPU_WIDE, Some(processor), Some((process, thread))) => {
                self.processes.insert(thread, process);
                let tell = if flags & SWITCH_OUT == 0 { Schedule::arrive } else { Schedule::leave };
                tell(&mut self.schedule, processor, origin.time, thread);
            }
            _ => {}
        }
    }
}
