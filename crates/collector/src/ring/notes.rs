//! The notes in a ring. Those of files and threads that are gone age out, or a server's would fill it.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::{fs, io};

use inspector_format::container::{Packed, Writer};
use inspector_format::note::Note;
use inspector_format::wire::Source;
use inspector_format::{FileId, Stamp};

const CHUNK_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Notes {
    pub chunks: Vec<Packed>,
    pub bytes: usize,
    /// Files that were no longer open at a stamp, so that no later event can name them.
    closed: Option<(Stamp, HashSet<FileId>)>,
}

impl Notes {
    pub fn push(&mut self, chunk: Packed) {
        self.bytes += chunk.bytes().len();
        self.chunks.push(chunk);
    }

    /// Whether [`Self::prune`] has work to do.
    pub fn can_prune(&self, horizon: Stamp) -> bool {
        self.closed.as_ref().is_none_or(|&(stamp, _)| stamp <= horizon)
    }

    /// Drops what the last call found closed, unless it is `mapped`, and looks again at what is open `now`.
    pub fn prune(
        &mut self,
        now: Stamp,
        mapped: &HashSet<FileId>,
        has_aged_out: impl Fn(u32) -> bool,
    ) -> io::Result<()> {
        let plain = self.chunks.iter().map(Packed::unpack).collect::<io::Result<Vec<_>>>()?.concat();
        let was_closed = self.closed.take().map(|(_, files)| files).unwrap_or_default();
        let (mut source, mut kept, mut open, mut closed) = (Source(&plain), vec![Vec::new()], None, HashSet::new());
        while let Ok(note) = Note::decode(&mut source) {
            match note {
                Note::Image { pid, .. } => open = open_files(pid),
                Note::File { id, .. } if was_closed.contains(&id) && !mapped.contains(&id) => continue,
                Note::File { id, device, inode, .. } => {
                    closed.extend(open.as_ref().filter(|open| !open.contains(&(device, inode))).map(|_| id));
                }
                Note::ThreadName { thread, .. } if has_aged_out(thread) => continue,
                _ => {}
            }
            let mut chunk = kept.pop_if(|chunk| chunk.len() < CHUNK_BYTES).unwrap_or_default();
            note.encode(&mut chunk);
            kept.push(chunk);
        }
        let mut pruned = Self { closed: Some((now, closed)), ..Self::default() };
        let mut writer = Writer::new(Vec::new(), false)?;
        for records in kept {
            writer.output_mut().clear();
            writer.notes(&records)?;
            Packed::of(writer.output_mut()).into_iter().for_each(|chunk| pruned.push(chunk));
        }
        *self = pruned;
        Ok(())
    }
}

/// The device and inode of each. `None` if they cannot be seen: the runtime always has some open.
fn open_files(pid: u32) -> Option<HashSet<(u64, u64)>> {
    let entries = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten();
    let files = entries.filter_map(|entry| fs::metadata(entry.path()).ok()).map(|file| (file.dev(), file.ino()));
    Some(files.collect()).filter(|files: &HashSet<_>| !files.is_empty())
}
