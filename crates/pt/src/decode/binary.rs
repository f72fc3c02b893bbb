//! The code of an ELF file, read when the trace first enters it.

use std::fmt::Write;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use inspector_format::PAGE_SIZE;
use object::elf::{self, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian as Little, ReadCache, ReadRef};

/// What perf calls the code that the kernel maps into every process.
pub const VDSO: &str = "[vdso]";

/// The name of the runtime's library when `record` has served it from memory.
pub const LIBRARY: &str = "libinspector.so";

/// The copy of [`LIBRARY`] that this program carries, if it does.
pub static CARRIED_LIBRARY: OnceLock<&[u8]> = OnceLock::new();

/// A file that the traced program had mapped.
#[derive(Debug)]
pub struct Binary {
    /// Where it was then.
    pub path: PathBuf,
    /// Empty if it has none, or if that was not recorded.
    pub build_id: Vec<u8>,
    /// Its extent in memory, or 0. This is all that tells the versions of a file without a build id apart.
    size: u64,
    folders: Vec<PathBuf>,
    contents: OnceLock<Result<Contents, Problem>>,
}

#[derive(Debug)]
struct Contents {
    path: PathBuf,
    build_id: Vec<u8>,
    size: u64,
    segments: Vec<Segment>,
}

/// An executable part of a file.
#[derive(Debug)]
pub struct Segment {
    pub file_offset: u64,
    /// From the file's first byte in memory.
    pub memory_offset: u64,
    pub bytes: Vec<u8>,
}

#[derive(Debug)]
enum Problem {
    Missing,
    NotElf,
    /// Holds the build id of what is there now.
    Changed(Vec<u8>),
}

impl Binary {
    /// A file of the same name in one of `folders` may stand in for it.
    pub fn new(path: PathBuf, build_id: Vec<u8>, size: u64, folders: &[PathBuf]) -> Self {
        Self { path, build_id, size, folders: folders.to_vec(), contents: OnceLock::new() }
    }

    /// Empty if the file cannot be used.
    pub fn segments(&self) -> &[Segment] {
        self.contents().map_or(&[], |contents| &contents.segments)
    }

    /// Where the right version of it is now.
    pub fn found_at(&self) -> Option<&Path> {
        self.contents().map(|contents| &*contents.path)
    }

    /// Why it could not be used, if it was needed.
    pub fn problem(&self) -> Option<String> {
        let problem = self.contents.get()?.as_ref().err()?;
        let named = |id: &[u8]| if id.is_empty() { "no build id".into() } else { format!("build id {}", hex(id)) };
        let state = match problem {
            Problem::Missing => "is missing".into(),
            Problem::NotElf => "is not an x86-64 ELF file".into(),
            Problem::Changed(now) => format!("has changed (it now has {})", named(now)),
        };
        Some(format!("{} ({}) {state}", self.path.display(), named(&self.build_id)))
    }

    fn contents(&self) -> Option<&Contents> {
        self.contents.get_or_init(|| self.find()).as_ref().ok()
    }

    fn find(&self) -> Result<Contents, Problem> {
        let check = |contents: Contents| {
            let same = match self.build_id.is_empty() {
                true => self.size == 0 || self.size == contents.size,
                // Older versions of perf pad every build id to 20 bytes.
                false => unpadded(&self.build_id) == unpadded(&contents.build_id),
            };
            if same { Ok(contents) } else { Err(Problem::Changed(contents.build_id)) }
        };
        let is_vdso = self.path == Path::new(VDSO);
        let name = self.path.file_name().unwrap_or_default();
        let mut copies = self.folders.iter().map(|folder| folder.join(name));
        let id = hex(&self.build_id);
        let cached = std::env::home_dir().zip(id.split_at_checked(2)).map(|(home, (first, rest))| {
            home.join(".debug/.build-id").join(first).join(rest).join(if is_vdso { "vdso" } else { "elf" })
        });
        let original = || match CARRIED_LIBRARY.get() {
            Some(&bytes) if self.path == Path::new(LIBRARY) => parse(bytes, &self.path).ok_or(Problem::NotElf),
            _ if is_vdso => own_vdso().ok_or(Problem::Missing),
            _ => read(&self.path),
        };
        let copy = |path: PathBuf| read(&path).and_then(check).ok();
        copies
            .find_map(copy)
            .map_or_else(|| original().and_then(check), Ok)
            .or_else(|problem| cached.and_then(copy).ok_or(problem))
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

fn unpadded(id: &[u8]) -> &[u8] {
    &id[..id.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}

fn read(path: &Path) -> Result<Contents, Problem> {
    // Opening a pipe would hang.
    let file = path.is_file().then(|| File::open(path).ok()).flatten().ok_or(Problem::Missing)?;
    parse(&ReadCache::new(file), path).ok_or(Problem::NotElf)
}

/// The same for every process of one kernel.
fn own_vdso() -> Option<Contents> {
    let maps = std::fs::read_to_string("/proc/self/maps").ok()?;
    let (start, end) = maps.lines().find(|line| line.ends_with(VDSO))?.split(' ').next()?.split_once('-')?;
    let (start, end) = (u64::from_str_radix(start, 16).ok()?, u64::from_str_radix(end, 16).ok()?);
    let mut bytes = vec![0; (end - start) as usize];
    File::open("/proc/self/mem").ok()?.read_exact_at(&mut bytes, start).ok()?;
    parse(&*bytes, Path::new(VDSO))
}

fn parse<'a>(data: impl ReadRef<'a>, path: &Path) -> Option<Contents> {
    let header = FileHeader64::<Little>::parse(data).ok().filter(|it| it.e_machine(Little) == elf::EM_X86_64)?;
    let headers = header.program_headers(Little, data).ok()?;
    let loaded = || headers.iter().filter(|header| header.p_type(Little) == elf::PT_LOAD);
    let base = loaded().map(|header| header.p_vaddr(Little)).min()? / PAGE_SIZE * PAGE_SIZE;
    let end = loaded().map(|header| header.p_vaddr(Little).saturating_add(header.p_memsz(Little))).max()?;
    let executable = || loaded().filter(|header| header.p_flags(Little).contains(elf::PF_X));
    executable().try_fold(data.len().ok()?, |left, header| left.checked_sub(header.p_filesz(Little)))?;
    let segments = executable().map(|header| {
        let (file_offset, memory_offset) = (header.p_offset(Little), header.p_vaddr(Little) - base);
        Some(Segment { file_offset, memory_offset, bytes: header.data(Little, data).ok()?.to_vec() })
    });
    let build_id = headers.iter().find_map(|header| {
        let mut notes = header.notes(Little, data).ok()??;
        std::iter::from_fn(|| notes.next().ok()?)
            .find(|note| note.name() == elf::ELF_NOTE_GNU && note.n_type(Little) == elf::NT_GNU_BUILD_ID)
    });
    let build_id = build_id.map_or(Vec::new(), |note| note.desc().to_vec());
    Some(Contents { path: path.into(), build_id, size: end - base, segments: segments.collect::<Option<_>>()? })
}
