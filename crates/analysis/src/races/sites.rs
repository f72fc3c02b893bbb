//! Whose code an access is, and what is known of how it was written.

use std::ops::Index;

use inspector_format::SiteId;
use inspector_format::symbols::{Location, SourceFrame};
use inspector_graph::{Graph, is_system_frame};
use rustc_hash::FxHashMap;

use super::source::{Sources, Statement};

/// Libraries that synchronise for the program, and whose own conflicts are by design.
const RUNTIMES: &[&str] = &["libgomp.", "libomp.", "libiomp", "libgcc_s.", "libinspector"];
/// Code of the same kind that is compiled into the program, where it may lack the lines that show its atomics.
const CHANNELS: &[&str] = &["std::sync::mpmc::"];
const STANDARD_LIBRARIES: &[&str] = &["libstdc++.", "libc++.", "libc++abi.", "libstd-"];
const ATOMIC_FILES: &[&str] =
    &["/atomic_base.h", "/atomic", "/atomic_wait.h", "/sync/atomic.rs", "/__atomic/cxx_atomic_impl.h"];
const ATOMIC_FUNCTIONS: &[&str] = &["std::atomic<", "std::__atomic_", "core::sync::atomic::", "std::atomic_"];
/// What libstdc++ does out of line to the program's containers, which it has no lines for and uses no atomics in.
const CONTAINERS: &[&str] = &[
    "std::__cxx11::basic_string<",
    "std::_Rb_tree_",
    "std::__detail::_List_node_base",
    "std::__detail::_Prime_rehash",
];
const STREAM_OUTPUT: &[&str] =
    &["printf", "puts", "putc", "fwrite", "fflush", "perror", "_IO_file_", "_IO_new_file_", "overflow"];
const STRING_OUTPUT: &[&str] = &["sprintf", "snprintf"];
/// Functions whose locks guard glibc's own state, and which no program synchronises by.
const HOUSEKEEPING: &[&str] = &["rand", "time", "tz", "syslog", "fopen", "fclose", "link_in", "un_link"];
const COPIES: &[&str] = &["memcpy", "memmove", "mempcpy", "copy_nonoverlapping", "__copy_m"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    Program,
    /// A standard library.
    Library,
    Runtime,
    /// glibc or the loader, with no caller in sight.
    Libc,
    /// The access was found by comparing pages.
    Unknown,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Written {
    Atomic,
    Plain,
    /// A macro may hide it, or the source is not at hand and no frame is an atomic's.
    Unclear,
    WithoutLines,
}

/// How much of what an instruction loads is really used. String functions load whole vectors.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    All,
    FirstByte,
    PerhapsFirstByte,
}

#[derive(Debug, Clone, Copy)]
pub struct Site {
    pub id: SiteId,
    /// Of the innermost code that is not glibc's.
    pub owner: Owner,
    /// The instruction itself is glibc's.
    pub in_libc: bool,
    pub in_executable: bool,
    /// Equal for the accesses of one line. Without lines it is the instruction's address.
    pub statement: u64,
    pub loads: Written,
    pub stores: Written,
    pub reach: Reach,
    pub is_relaxed: bool,
    pub loops: bool,
    pub accumulates: bool,
    /// glibc is writing to a stream, under the stream's lock.
    pub fills_stream: bool,
    pub keeps_house: bool,
    /// It is in the function of glibc that calls a thread's routine.
    pub ends_thread: bool,
}

/// An index into [`Sites`].
pub type SiteIndex = u32;

pub struct Sites<'a> {
    graph: &'a Graph,
    indices: FxHashMap<SiteId, SiteIndex>,
    sites: Vec<Site>,
    statements: FxHashMap<(&'a [u8], u32), u64>,
    pub sources: Sources,
}

impl Index<SiteIndex> for Sites<'_> {
    type Output = Site;

    #[inline]
    fn index(&self, index: SiteIndex) -> &Site {
        &self.sites[index as usize]
    }
}

fn names(frame: &SourceFrame, parts: &[&str]) -> bool {
    let function = String::from_utf8_lossy(&frame.function);
    parts.iter().any(|part| function.contains(part))
}

fn is_atomic_frame(frame: &SourceFrame) -> bool {
    ATOMIC_FILES.iter().any(|file| frame.file.ends_with(file.as_bytes())) && is_system_frame(frame)
        || ATOMIC_FUNCTIONS.iter().any(|prefix| frame.function.starts_with(prefix.as_bytes()))
}

impl<'a> Sites<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        let locations = graph.symbols.locations().iter().filter(|location| !is_libc(graph, location));
        let own = locations.flat_map(|at| &at.frames).filter(|frame| !is_system_frame(frame));
        let mut files: Vec<_> = own.map(|frame| &frame.file[..]).collect();
        files.sort_unstable();
        files.dedup();
        let (indices, statements) = Default::default();
        Self { graph, indices, sites: Vec::new(), statements, sources: Sources::new(&files) }
    }

    #[inline]
    pub fn find(&mut self, id: SiteId) -> SiteIndex {
        self.indices.get(&id).copied().unwrap_or_else(|| self.add(id))
    }

    #[cold]
    fn add(&mut self, id: SiteId) -> SiteIndex {
        let site = self.classify(id);
        self.sites.push(site);
        *self.indices.entry(id).or_insert(self.sites.len() as SiteIndex - 1)
    }

    fn classify(&mut self, id: SiteId) -> Site {
        let graph = self.graph;
        let stack: Vec<&Location> = graph.symbols.site(id).collect();
        let (inside, outside) = stack.split_at(stack.iter().take_while(|location| is_libc(graph, location)).count());
        let libc_names = |parts| inside.iter().flat_map(|location| &location.frames).any(|frame| names(frame, parts));
        let is_in = |location: &Location, prefixes: &[&str]| {
            let name = location.module.map(|module| graph.module_name(module)).unwrap_or_default();
            prefixes.iter().any(|prefix| name.starts_with(prefix))
        };
        // Out of line, as without optimisation, an atomic's member function is called by the code that matters.
        let frames = || outside.iter().flat_map(|location| &location.frames);
        let is_wrapped = outside.first().and_then(|location| location.frames.first()).is_some_and(is_atomic_frame);
        let frame = if is_wrapped {
            frames().find(|frame| !is_atomic_frame(frame))
        } else {
            outside.first().and_then(|location| location.frames.first())
        };
        let owner = match outside.first() {
            _ if stack.is_empty() => Owner::Unknown,
            _ if inside.iter().any(|location| is_in(location, &["ld-"])) => Owner::Libc,
            None => Owner::Libc,
            Some(location) if is_in(location, RUNTIMES) => Owner::Runtime,
            Some(_) if frame.is_some_and(|frame| frame.line == 0 && names(frame, CHANNELS)) => Owner::Runtime,
            Some(location) if is_in(location, STANDARD_LIBRARIES) || frame.is_some_and(is_system_frame) => {
                Owner::Library
            }
            Some(_) => Owner::Program,
        };
        let lined = frame.filter(|frame| frame.line != 0);
        let text = lined.and_then(|frame| self.sources.statement(&frame.file, frame.line));
        let says = |what: fn(&Statement) -> bool| text.as_ref().is_some_and(what);
        let is_container = outside.first().is_some_and(|location| is_in(location, STANDARD_LIBRARIES))
            && frame.is_some_and(|frame| names(frame, CONTAINERS));
        let written = |atomically| match lined {
            _ if inside.is_empty() && (is_wrapped || says(atomically)) => Written::Atomic,
            None if is_container => Written::Plain,
            None => Written::WithoutLines,
            // C has no inlined frames to tell by.
            Some(frame) if frame.file.ends_with(b".c") && text.is_none() => Written::WithoutLines,
            Some(frame) if frame.file.ends_with(b".rs") || says(|text| !text.calls_macro()) => Written::Plain,
            Some(_) => Written::Unclear,
        };
        let address = stack.first().map_or(0, |location| location.address);
        let unused = 1 << 63 | (self.statements.len() as u64) << 8;
        let fills_stream = libc_names(STREAM_OUTPUT) && !libc_names(STRING_OUTPUT);
        Site {
            id,
            owner,
            in_libc: !inside.is_empty(),
            in_executable: outside.first().and_then(|at| at.module).is_some_and(|at| !is_library(graph, at)),
            statement: lined.map_or(address, |at| *self.statements.entry((&at.file, at.line)).or_insert(unused)),
            loads: written(Statement::loads_atomically),
            stores: written(Statement::stores_atomically),
            reach: reach(inside, frame, text.as_ref()),
            is_relaxed: owner == Owner::Program && inside.is_empty() && says(Statement::is_relaxed),
            loops: says(Statement::loops),
            accumulates: says(Statement::accumulates),
            fills_stream,
            ends_thread: outside.is_empty() && inside.len() <= 2,
            keeps_house: fills_stream || libc_names(HOUSEKEEPING) && !libc_names(&["timer", "timed", "pthread_"]),
        }
    }
}

fn is_libc(graph: &Graph, location: &Location) -> bool {
    location.module.is_some_and(|module| graph.symbols.modules[module].glibc)
}

pub fn is_library(graph: &Graph, module: usize) -> bool {
    graph.module_name(module).contains(".so")
}

/// glibc's string functions have no symbols of their own, so the caller's line often has to say which one it is.
fn reach(inside: &[&Location], caller: Option<&SourceFrame>, text: Option<&Statement>) -> Reach {
    let Some(innermost) = inside.first() else { return Reach::All };
    let calls = |wanted: fn(&str) -> bool| text.is_some_and(|text| text.calls().any(wanted));
    let scans = |name: &str| ["str", "stp", "wcs"].iter().any(|it| name.starts_with(it)) || name.ends_with("chr");
    let copies = calls(|name| COPIES.iter().any(|copy| name.ends_with(copy))) && !calls(scans) && inside.len() == 1;
    // These start where they are told to, but near the end of a page.
    let starts_right = |name: &str| name.ends_with("printf") || matches!(name, "strlen" | "puts" | "fputs" | "memcmp");
    let may_start_early = text.is_some_and(|text| text.calls().any(|name| scans(name) && name != "strlen"));
    if copies || innermost.frames.first().into_iter().chain(caller).any(|frame| names(frame, COPIES)) {
        Reach::All
    } else if calls(starts_right) && !may_start_early {
        Reach::FirstByte
    } else {
        Reach::PerhapsFirstByte
    }
}

pub fn is_standard(graph: &Graph, module: usize) -> bool {
    let name = graph.module_name(module);
    RUNTIMES.iter().chain(STANDARD_LIBRARIES).any(|prefix| name.starts_with(prefix))
}
