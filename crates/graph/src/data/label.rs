//! What a stretch of memory is, in the user's terms.

use inspector_format::SiteId;
use rustc_hash::FxHashMap;

use crate::Graph;
use crate::text::decode;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LabelId(pub u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Label {
    /// Indices into the modules of [`Graph::symbols`], and into that module's variables.
    Variable { module: u32, variable: u32 },
    /// Any heap block allocated at `site`.
    Block { site: SiteId, by_libc: bool },
    /// An index into [`crate::Process::files`].
    File(u32),
    /// The stack of the thread with this index.
    Stack(u32),
    /// Data of a module that no symbol covers.
    Module { module: u32, offset: u64 },
    /// Any anonymous mapping made at this site.
    Mapping(SiteId),
    /// The page at this address, of which nothing is known.
    Page(u64),
    /// Whatever this system call, whose buffers are unknown, may have written.
    Opaque(u32),
}

impl Label {
    /// Whether it is glibc's, and so guarded by locks that the recording does not show.
    pub fn is_libc(self, graph: &Graph) -> bool {
        let modules = &graph.symbols.modules;
        match self {
            Self::Variable { module, variable } => {
                modules[module as usize].glibc || modules[module as usize].variables[variable as usize].glibc
            }
            Self::Module { module, .. } => modules[module as usize].glibc,
            Self::Block { by_libc, .. } => by_libc,
            _ => false,
        }
    }

    /// Where the variable starts, if it is one.
    pub fn variable_address(self, graph: &Graph) -> Option<u64> {
        let Self::Variable { module, variable } = self else { return None };
        Some(graph.symbols.modules[module as usize].variables[variable as usize].address)
    }

    pub fn text(self, graph: &Graph) -> String {
        let made = |what: &str, site| graph.place(site).map_or(what.to_owned(), |place| format!("{what} from {place}"));
        match self {
            Self::Variable { module, variable } => {
                decode(&graph.symbols.modules[module as usize].variables[variable as usize].name)
            }
            Self::Block { site, by_libc: false } => made("heap block", site),
            Self::Block { site, by_libc: true } => made("libc buffer", site),
            Self::File(file) => graph.process.files[file as usize].path.clone(),
            Self::Stack(thread) => format!("stack of T{}", graph.threads()[thread as usize].number),
            Self::Module { module, offset } => format!("{}+{offset:#x}", graph.module_name(module as usize)),
            Self::Mapping(site) => made("mapping", site),
            Self::Page(address) => format!("memory at {address:#x}"),
            Self::Opaque(syscall) => format!("any memory (system call {syscall})"),
        }
    }
}

#[derive(Debug, Default)]
pub struct Labels {
    labels: Vec<Label>,
    ids: FxHashMap<Label, LabelId>,
}

impl Labels {
    pub fn id(&mut self, label: Label) -> LabelId {
        *self.ids.entry(label).or_insert_with(|| {
            self.labels.push(label);
            LabelId(self.labels.len() as u32 - 1)
        })
    }

    #[inline]
    pub fn get(&self, id: LabelId) -> Label {
        self.labels[id.0 as usize]
    }

    pub fn all(&self) -> &[Label] {
        &self.labels
    }
}
