//! Looks up the modules and sites that the notes name, and turns them into symbol records.

pub mod binary;
mod debug_file;
mod naming;
mod records;
mod source;

use std::collections::{HashMap, HashSet, VecDeque};
use std::ffi::OsStr;
use std::fs::{self, File, OpenOptions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Instant;

use inspector_format::note::Frames;
use inspector_format::symbols::SymbolRecord;
use inspector_format::{SiteId, Stamp};

pub use self::binary::Build;
use self::binary::{Binary, Identity};
use self::records::Records;

const NO_SITE: SiteId = 0;

/// A code address, and the index of the module that held it when its site was noted.
type Code = (u64, Option<usize>);

struct Module {
    base: u64,
    binary: Option<Rc<Binary>>,
}

/// The part that `exec` starts afresh.
#[derive(Default)]
struct Image {
    pid: u32,
    modules: Vec<Module>,
    unresolved: VecDeque<(SiteId, Vec<Code>)>,
    /// Each site's innermost two frames.
    innermost: HashMap<SiteId, [Code; 2]>,
    locations: HashMap<Code, u32>,
    /// Those that samples have named since the last module was loaded.
    instructions: HashSet<u64>,
}

#[derive(Default)]
pub struct Symboliser {
    image: Image,
    /// A file that is loaded again and again is read once.
    binaries: HashMap<Identity, Rc<Binary>>,
    records: Records,
}

impl Symboliser {
    pub fn start_image(&mut self) {
        // Keep what the last image used, since the next probably shares its libraries.
        self.binaries.retain(|_, binary| Rc::strong_count(binary) > 1);
        self.image = Image::default();
    }

    pub fn set_process(&mut self, pid: u32) {
        self.image.pid = pid;
    }

    /// Opens the file now: it may be deleted or replaced before its sites are looked up.
    pub fn add_module(&mut self, base: u64, path: &[u8], loaded: Stamp) {
        if let Some(Binary { size, build_id, .. }) = &served_library(self.image.pid, path) {
            // Decoding a trace needs to know where and what it is. Its variables and functions are not the program's.
            self.records.push(SymbolRecord::Module { base, size: *size, loaded, glibc: false, build_id, path });
            return self.image.modules.push(Module { base, binary: None });
        }
        let binary = self.load(Path::new(OsStr::from_bytes(path)));
        let (size, glibc, build_id) =
            binary.as_ref().map_or((0, false, &[][..]), |binary| (binary.size, binary.is_glibc, &binary.build_id));
        self.records.push(SymbolRecord::Module { base, size, loaded, glibc, build_id, path });
        let module = self.image.modules.len() as u32;
        for variable in binary.iter().flat_map(|binary| &binary.variables) {
            if !self.records.has_room_for_variables() {
                break;
            }
            let binary::Variable { offset, size, glibc, ref name } = *variable;
            self.records.push(SymbolRecord::Variable { module, offset, size, glibc, name });
        }
        self.image.modules.push(Module { base, binary });
        self.image.instructions.clear();
    }

    fn load(&mut self, path: &Path) -> Option<Rc<Binary>> {
        let file = open_as_process(self.image.pid, path)?;
        let identity = Identity::of(&file)?;
        if let Some(binary) = self.binaries.get(&identity) {
            return Some(binary.clone());
        }
        let binary = Rc::new(Binary::read(file, path)?);
        self.binaries.insert(identity, binary.clone());
        Some(binary)
    }

    fn holder(&self, address: u64) -> Option<usize> {
        self.image.modules.iter().rposition(|Module { base, binary }| {
            binary.as_ref().is_some_and(|binary| address.wrapping_sub(*base) < binary.size)
        })
    }

    pub fn add_site(&mut self, site: SiteId, frames: Frames) {
        let stack: Vec<Code> = frames.as_slice().iter().map(|&address| (address, self.holder(address))).collect();
        if let Some(&innermost) = stack.first() {
            self.image.innermost.insert(site, [innermost, stack.get(1).copied().unwrap_or(innermost)]);
            self.image.unresolved.push_back((site, stack));
        }
    }

    /// Has an address looked up that belongs to no site, if it is in a module.
    pub fn add_instruction(&mut self, address: u64) {
        if self.image.instructions.insert(address) {
            let code = self.holder(address).map(|module| (address, Some(module)));
            self.image.unresolved.extend(code.map(|code| (NO_SITE, vec![code])));
        }
    }

    /// Looks up waiting sites until `deadline`, and says whether some are left.
    pub fn resolve_until(&mut self, deadline: Instant) -> bool {
        while let Some((site, stack)) = self.image.unresolved.pop_front() {
            for code in stack {
                let location = self.location(code);
                if site != NO_SITE {
                    self.records.push(SymbolRecord::SiteLocation { site, location });
                }
            }
            if Instant::now() >= deadline {
                break;
            }
        }
        !self.image.unresolved.is_empty()
    }

    fn location(&mut self, code: Code) -> u32 {
        if let Some(&known) = self.image.locations.get(&code) {
            return known;
        }
        let (address, module) = code;
        self.records.push(SymbolRecord::Location { address, module: module.map(|index| index as u64) });
        for frame in self.place(code).map(|(binary, offset)| binary.frames_at(offset)).unwrap_or_default() {
            self.records.push(SymbolRecord::Frame { function: &frame.function, file: &frame.file, line: frame.line });
        }
        let number = self.image.locations.len() as u32;
        self.image.locations.insert(code, number);
        number
    }

    fn place(&self, (address, module): Code) -> Option<(&Binary, u64)> {
        let module = &self.image.modules[module?];
        Some((module.binary.as_ref()?, address.wrapping_sub(module.base)))
    }

    /// The records so far, in pieces that each fit a chunk.
    pub fn take_chunks(&mut self) -> Vec<Vec<u8>> {
        self.records.take_chunks()
    }
}

/// The runtime's library, if `path` is the name that it takes when it is served from memory.
fn served_library(pid: u32, path: &[u8]) -> Option<Binary> {
    let name = Path::new(OsStr::from_bytes(path));
    let target = Some(name).filter(|name| *name == Path::new("libinspector.so"))?.display();
    let target = PathBuf::from(format!("/memfd:{target} (deleted)"));
    let folders = [format!("/proc/{pid}/fd"), "/proc/self/fd".to_owned()];
    let descriptors = folders.into_iter().flat_map(fs::read_dir).flatten().flatten().map(|entry| entry.path());
    let mut served = descriptors.filter(|descriptor| fs::read_link(descriptor).is_ok_and(|link| link == target));
    Binary::read(served.find_map(|descriptor| open_regular(&descriptor))?, name)
}

/// Opens what `path` means to the process `pid`, whose directory and descriptors are not ours.
fn open_as_process(pid: u32, path: &Path) -> Option<File> {
    let process = PathBuf::from(format!("/proc/{pid}"));
    let executable = process.join("exe");
    let mut deleted = path.as_os_str().to_owned();
    deleted.push(" (deleted)");
    if fs::read_link(&executable).is_ok_and(|target| target == deleted || target == path) {
        return open_regular(&executable).or_else(|| open_regular(path));
    }
    match path.strip_prefix("/proc/self") {
        Ok(rest) => open_regular(&process.join(rest)),
        Err(_) if path.is_absolute() => open_regular(path),
        Err(_) => open_regular(&process.join("cwd").join(path)).or_else(|| open_regular(path)),
    }
}

/// Does not hang if a pipe has taken the file's place.
fn open_regular(path: &Path) -> Option<File> {
    let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path).ok()?;
    file.metadata().ok()?.is_file().then_some(file)
}
