//! Which files are sources and sinks.

use bytemuck::Zeroable;
use inspector_bounded::Bounded;
use inspector_format::FileId;

use super::Rules;
use super::shadow::Token;
use crate::sys::text::Text;
use crate::sys::{self, sys};

/// The facts of so many of the latest ids are kept.
const KEPT_IDS: usize = 1 << 16;
const NULL_DEVICE: u64 = 0x103;

/// A file or a directory, by its path and, if it was there at the start, its device and inode.
#[derive(Clone, Copy, Zeroable)]
struct Place {
    path: [u8; 4096],
    length: usize,
    identity: [u64; 2],
}

impl Place {
    fn new(path: &[u8]) -> Self {
        let mut place = Self { length: path.len().min(4095), ..Self::zeroed() };
        place.path[..place.length].copy_from_slice(&path[..place.length]);
        if let (Some(b'/'), Ok(file)) =
            (path.first(), sys!(SYS_open, place.path.as_ptr(), libc::O_PATH | libc::O_CLOEXEC))
        {
            place.identity = sys::stat(file as i32).map_or([0; 2], |status| [status.st_dev, status.st_ino]);
            sys::close(file as i32);
        }
        place
    }

    fn path(&self) -> &[u8] {
        &self.path[..self.length]
    }

    fn holds(&self, status: &libc::stat, path: &[u8]) -> bool {
        let rest = path.strip_suffix(b" (deleted)").unwrap_or(path).strip_prefix(self.path());
        self.identity == [status.st_dev, status.st_ino]
            || rest.is_some_and(|rest| matches!(rest, [] | [b'/', ..]) || self.path() == b"/")
    }
}

/// What the rules say of one open file.
#[derive(Clone, Copy, Zeroable)]
pub struct Facts {
    id: FileId,
    pub source_of: Rules,
    pub sink_of: Rules,
    reported: Rules,
    /// Stands for what was written to it, if that can be read back.
    pub token: Token,
}

#[derive(Zeroable)]
pub struct Policy {
    /// Each source, and its sink: a path, `sockets`, or nothing for every output.
    rules: Bounded<[Place; 2], { Rules::BITS as usize }>,
    files: [Facts; KEPT_IDS],
}

impl Policy {
    /// The collector has put each rule on a line, with a tab between its paths.
    pub fn read(&mut self, bytes: impl Iterator<Item = u8>) {
        let text: Text = bytes.collect();
        for line in text.as_bytes().split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
            let mut paths = line.split(|&byte| byte == b'\t');
            self.rules.push([(); 2].map(|()| Place::new(paths.next().unwrap_or_default())));
        }
    }

    pub fn describe(&mut self, id: FileId, status: &libc::stat, path: &[u8]) {
        let kind = status.st_mode & libc::S_IFMT;
        let comes_back = !matches!(kind, libc::S_IFSOCK | libc::S_IFCHR);
        // An eventfd and the like have no kind, and lead nowhere.
        let leads_out =
            kind != 0 && !path.starts_with(b"anon_inode:") && !(kind == libc::S_IFCHR && status.st_rdev == NULL_DEVICE);
        let token = if comes_back { Token::file(status.st_dev, status.st_ino) } else { Token::NONE };
        let mut facts = Facts { id, token, ..Facts::zeroed() };
        for ([source, sink], rule) in self.rules.iter().zip((0..).map(|index| 1 << index)) {
            let is_source = source.holds(status, path);
            let is_sink = match sink.path() {
                b"" => leads_out && !is_source,
                b"sockets" => kind == libc::S_IFSOCK,
                _ => sink.holds(status, path),
            };
            facts.source_of |= if is_source { rule } else { 0 };
            facts.sink_of |= if is_sink { rule } else { 0 };
        }
        self.files[id as usize % KEPT_IDS] = facts;
    }

    pub fn facts(&self, id: FileId) -> Option<Facts> {
        Some(self.files[id as usize % KEPT_IDS]).filter(|facts| facts.id == id && id != 0)
    }

    /// The source of one of the `broken` rules, unless all of them have been reported for this file.
    pub fn first_refusal(&mut self, sink: Facts, broken: Rules) -> Option<Text> {
        let reported = &mut self.files[sink.id as usize % KEPT_IDS].reported;
        let index = (broken & !*reported).trailing_zeros() as usize;
        let [source, _] = self.rules.get(index)?;
        *reported |= 1 << index;
        Some(Text::copy_of(source.path()))
    }
}
