//! One ELF file: its extent, its variables and its functions.

use std::cell::OnceCell;
use std::cmp::Reverse;
use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use inspector_format::PAGE_SIZE;
use inspector_format::symbols::SourceFrame;
use memmap2::Mmap;
use object::read::elf::{ElfFile64, ElfSymbol64, ProgramHeader};
use object::{LittleEndian, Object, ObjectSymbol, SymbolIndex, SymbolKind, elf};

use super::debug_file;
use super::source::{SourceLines, demangle};
use crate::sys::memory::map_binary;

pub type Elf<'a> = ElfFile64<'a, LittleEndian>;

/// Tells files apart, and the versions of one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Identity {
    device: u64,
    inode: u64,
    size: u64,
    modified: (i64, i64),
}

impl Identity {
    pub fn of(file: &File) -> Option<Self> {
        let metadata = file.metadata().ok()?;
        let modified = (metadata.mtime(), metadata.mtime_nsec());
        Some(Self { device: metadata.dev(), inode: metadata.ino(), size: metadata.len(), modified })
    }
}

/// An ELF file that stays readable after it is deleted.
pub struct MappedElf {
    file: File,
    identity: Identity,
    bytes: Mmap,
}

impl MappedElf {
    pub fn new(file: File) -> Option<Self> {
        Some(Self { identity: Identity::of(&file)?, bytes: map_binary(&file).ok()?, file })
    }

    /// False once it has been overwritten in place: its symbols are then wrong, and reading them may fault.
    pub fn is_unchanged(&self) -> bool {
        Identity::of(&self.file) == Some(self.identity)
    }

    pub fn parse(&self) -> Option<Elf<'_>> {
        Elf::parse(&*self.bytes).ok()
    }

    pub fn checksum(&self) -> u32 {
        crc32fast::hash(&self.bytes)
    }

    /// A path to this very file: `usual` if that still leads to it, since split DWARF is found beside it.
    pub fn path_or(&self, usual: &Path) -> PathBuf {
        if super::open_regular(usual).and_then(|file| Identity::of(&file)) == Some(self.identity) {
            usual.to_owned()
        } else {
            format!("/proc/self/fd/{}", self.file.as_raw_fd()).into()
        }
    }
}

pub struct Variable {
    pub offset: u64,
    pub size: u64,
    pub glibc: bool,
    pub name: Vec<u8>,
}

struct Function {
    addresses: Range<u64>,
    symbol: SymbolIndex,
}

pub struct Binary {
    pub path: PathBuf,
    /// From its first byte in memory to its last.
    pub size: u64,
    pub build_id: Vec<u8>,
    pub is_glibc: bool,
    /// The writable ones, by rising offset.
    pub variables: Vec<Variable>,
    /// The address that the linker gave its first byte.
    link_base: u64,
    /// The file with the best symbols: the binary itself, or its separate debug file.
    symbols: MappedElf,
    symbols_path: PathBuf,
    // Most modules have no site, so these two are read on first use.
    functions: OnceCell<Vec<Function>>,
    lines: OnceCell<Option<SourceLines>>,
}

/// Which build an ELF file is, and where its debug information is.
pub struct Build {
    pub id: Vec<u8>,
    pub size: u64,
    pub link_base: u64,
    pub debug_path: PathBuf,
    pub supplement: Option<PathBuf>,
}

impl Build {
    pub fn of(path: &Path) -> Option<Self> {
        let Binary { build_id, size, link_base, symbols, symbols_path, .. } =
            Binary::read(super::open_regular(path)?, path)?;
        let supplement = debug_file::find_supplement(&symbols.parse()?, &symbols_path);
        Some(Self { id: build_id, size, link_base, debug_path: symbols_path, supplement })
    }
}

impl Binary {
    pub fn read(file: File, path: &Path) -> Option<Self> {
        let mapped = MappedElf::new(file)?;
        let elf = mapped.parse()?;
        let loaded = || segments(&elf, |header| header.p_type(LittleEndian) == elf::PT_LOAD);
        let link_base = loaded().map(|segment| segment.start).min()? / PAGE_SIZE * PAGE_SIZE;
        let size = loaded().map(|segment| segment.end).max()? - link_base;
        let build_id = elf.build_id().ok().flatten().unwrap_or_default().to_vec();
        let is_glibc = is_glibc(&elf);
        // glibc's debug file takes longer to unpack than a short program takes to run.
        let separate = if is_glibc || elf.has_debug_symbols() { None } else { debug_file::find(&elf, path) };
        let debug = separate.as_ref().and_then(|(debug, _)| debug.parse());
        let variables = variables(&elf, debug.as_ref().unwrap_or(&elf), link_base, is_glibc);
        let (symbols, symbols_path) = separate.unwrap_or((mapped, path.to_owned()));
        let (path, functions, lines) = (path.to_owned(), OnceCell::new(), OnceCell::new());
        Some(Self { path, size, build_id, is_glibc, variables, link_base, symbols, symbols_path, functions, lines })
    }

    /// The function at `offset`, then those that it was inlined into.
    pub fn frames_at(&self, offset: u64) -> Vec<SourceFrame> {
        if !self.symbols.is_unchanged() {
            return Vec::new();
        }
        let address = self.link_base + offset;
        let load = || if self.is_glibc { None } else { SourceLines::load(&self.symbols, &self.symbols_path) };
        let mut frames = self.lines.get_or_init(load).as_ref().map_or(Vec::new(), |lines| lines.frames_at(address));
        if frames.last().is_none_or(|outermost| outermost.function.is_empty())
            && let Some(function) = self.function_at(address)
        {
            let outermost = frames.pop().unwrap_or_default();
            frames.push(SourceFrame { function, ..outermost });
        }
        frames
    }

    fn function_at(&self, address: u64) -> Option<Vec<u8>> {
        let elf = self.symbols.parse()?;
        let functions = self.functions.get_or_init(|| functions(&elf));
        let started = &functions[..functions.partition_point(|function| function.addresses.start <= address)];
        let aliases = started.iter().rev().take_while(|function| function.addresses.contains(&address));
        let table = elf.symbol_table().or_else(|| elf.dynamic_symbol_table())?;
        let names = aliases.filter_map(|function| {
            object::ObjectSymbolTable::symbol_by_index(&table, function.symbol).ok()?.name_bytes().ok()
        });
        names.min_by_key(|name| obscurity(name)).map(demangle)
    }
}

fn segments<'a>(
    elf: &'a Elf<'_>,
    wanted: impl Fn(&elf::ProgramHeader64<LittleEndian>) -> bool + 'a,
) -> impl Iterator<Item = Range<u64>> + 'a {
    elf.elf_program_headers().iter().filter(move |header| wanted(header)).map(|header| {
        let start = header.p_vaddr(LittleEndian);
        start..start.saturating_add(header.p_memsz(LittleEndian))
    })
}

/// The full symbol table, or the exported symbols of a stripped file.
fn symbols<'data, 'file>(elf: &'file Elf<'data>) -> impl Iterator<Item = ElfSymbol64<'data, 'file, LittleEndian>> {
    let all = if elf.symbol_table().is_some() { elf.symbols() } else { elf.dynamic_symbols() };
    all.filter(|symbol| !symbol.is_undefined() && symbol.size() > 0)
}

/// Of several names for one address, the least obscure is the one that programmers write.
fn obscurity(name: &[u8]) -> (usize, usize) {
    (name.iter().take_while(|&&byte| byte == b'_').count(), name.len())
}

fn functions(elf: &Elf<'_>) -> Vec<Function> {
    let mut functions: Vec<_> = symbols(elf)
        .filter(|symbol| symbol.kind() == SymbolKind::Text)
        .map(|symbol| Function {
            addresses: symbol.address()..symbol.address().saturating_add(symbol.size()),
            symbol: symbol.index(),
        })
        .collect();
    functions.sort_unstable_by_key(|function| (function.addresses.start, function.addresses.end));
    functions
}

fn variables(elf: &Elf<'_>, with_symbols: &Elf<'_>, link_base: u64, is_glibc: bool) -> Vec<Variable> {
    let writable: Vec<_> = segments(elf, |header| {
        header.p_type(LittleEndian) == elf::PT_LOAD && header.p_flags(LittleEndian).contains(elf::PF_W)
    })
    .collect();
    let sealed: Vec<_> = segments(elf, |header| header.p_type(LittleEndian) == elf::PT_GNU_RELRO).collect();
    let within = |ranges: &[Range<u64>], address| ranges.iter().any(|range| range.contains(&address));
    let mut found: Vec<_> = symbols(with_symbols)
        .filter(|symbol| symbol.kind() == SymbolKind::Data)
        .filter(|symbol| within(&writable, symbol.address()) && !within(&sealed, symbol.address()))
        .filter_map(|symbol| Some((symbol.address(), symbol.size(), symbol.name_bytes().ok()?)))
        .collect();
    found.sort_unstable_by_key(|&(address, size, name)| (address, Reverse(size), obscurity(name)));
    found.dedup_by_key(|&mut (address, ..)| address);
    let copies = copies_from_glibc(elf);
    let variable = |(address, size, name): (u64, u64, &[u8])| Variable {
        offset: address - link_base,
        size,
        glibc: is_glibc || copies.contains(&address),
        name: demangle(name),
    };
    found.into_iter().map(variable).collect()
}

/// The address and version of each dynamic symbol that has its place in this file.
fn defined_versions<'a>(elf: &'a Elf<'_>) -> impl Iterator<Item = (u64, &'a [u8])> {
    let versions = elf.elf_section_table().versions(LittleEndian, elf.data()).ok().flatten().unwrap_or_default();
    elf.dynamic_symbols().filter(|symbol| !symbol.is_undefined()).filter_map(move |symbol| {
        let version = versions.version(versions.version_index(LittleEndian, symbol.index()).index()).ok()??;
        Some((symbol.address(), version.name()))
    })
}

/// The addresses of glibc's variables that the linker has moved into this file.
fn copies_from_glibc(elf: &Elf<'_>) -> Vec<u64> {
    let is_executable = segments(elf, |header| header.p_type(LittleEndian) == elf::PT_INTERP).next().is_some();
    let candidates = is_executable.then(|| defined_versions(elf)).into_iter().flatten();
    candidates.filter(|(_, version)| version.starts_with(b"GLIBC_")).map(|(address, _)| address).collect()
}

/// Whether all the symbol versions that it defines are glibc's. A library that merely stands in for a part of glibc,
/// as libxcrypt does, defines versions of its own as well.
fn is_glibc(elf: &Elf<'_>) -> bool {
    let Ok(Some((mut definitions, link))) = elf.elf_section_table().gnu_verdef(LittleEndian, elf.data()) else {
        return false;
    };
    let Ok(strings) = elf.elf_section_table().strings(LittleEndian, elf.data(), link) else { return false };
    let names = std::iter::from_fn(|| definitions.next().ok()??.1.next().ok()??.name(LittleEndian, strings).ok());
    // The first definition is the file's own name.
    let mut versions = names.skip(1).peekable();
    versions.peek().is_some() && versions.all(|name| name.starts_with(b"GLIBC_"))
}
