//! What lies at an address, at one point of a replay.

use std::ops::Range;

use inspector_format::event::MapKind;
use inspector_format::{FileId, SiteId};
use inspector_graph::{Graph, Label, RangeMap};

use crate::bytes::{extent, page_of};
use crate::timeline::Deed;

/// The size of glibc's record of a thread, at its handle.
pub const THREAD_BLOCK: u64 = 2304;

pub fn mapping_label(graph: &Graph, kind: MapKind, file: FileId, site: SiteId) -> Label {
    let is_file = matches!(kind, MapKind::PrivateFile | MapKind::SharedFile);
    graph.process.file_index(file).filter(|_| is_file).map_or(Label::Mapping(site), Label::File)
}

/// A byte of something that the user knows by name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Object {
    pub label: Label,
    /// Into a variable or a heap block; otherwise 0.
    pub offset: u64,
}

impl Object {
    pub fn text(self, graph: &Graph) -> String {
        match (self.label, self.offset) {
            (label, 0) => label.text(graph),
            (label @ Label::Variable { .. }, offset) => format!("{}+{offset}", label.text(graph)),
            (label, offset) => format!("byte {offset} of {}", label.text(graph)),
        }
    }
}

pub struct Objects<'a> {
    graph: &'a Graph,
    /// Heap blocks and stacks, each with its start. A freed block keeps its name until its memory is reused.
    blocks: RangeMap<(u64, Label)>,
    modules: RangeMap<u32>,
    mappings: RangeMap<Label>,
}

impl<'a> Objects<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        let mut modules = RangeMap::default();
        for (module, index) in graph.symbols.modules.iter().zip(0..) {
            modules.insert(extent(module.base, module.size), index);
        }
        Self { graph, blocks: RangeMap::default(), modules, mappings: RangeMap::default() }
    }

    pub fn apply(&mut self, deed: &Deed) {
        match *deed {
            Deed::Allocate { ref bytes, site, by_libc } => self.add_block(bytes, Label::Block { site, by_libc }),
            Deed::Resize(ref bytes) => {
                if let Some((_, (_, label))) = self.blocks.get(bytes.start) {
                    self.add_block(bytes, label);
                }
            }
            Deed::Map { ref bytes, label: Some(label @ Label::Stack(_)), .. } => self.add_block(bytes, label),
            Deed::Map { ref bytes, label: Some(label), .. } => {
                self.blocks.clear(bytes.clone());
                self.mappings.insert(bytes.clone(), label);
            }
            _ => {}
        }
    }

    fn add_block(&mut self, bytes: &Range<u64>, label: Label) {
        self.blocks.insert(bytes.clone(), (bytes.start, label));
    }

    pub fn at(&self, address: u64) -> Object {
        let whole = |label| Object { label, offset: 0 };
        match (self.blocks.get(address), self.modules.get(address)) {
            (Some((_, (start, label @ Label::Block { .. }))), _) => Object { label, offset: address - start },
            (Some((_, (_, label))), _) => whole(label),
            (None, Some((_, index))) => {
                let module = &self.graph.symbols.modules[index as usize];
                let Some(found) = module.variable_at(address) else {
                    return whole(Label::Module { module: index, offset: (address - module.base) / 8 * 8 });
                };
                let variable = module.variables.partition_point(|variable| variable.address <= address) as u32 - 1;
                Object { label: Label::Variable { module: index, variable }, offset: address - found.address }
            }
            (None, None) => whole(self.mappings.get(address).map_or(Label::Page(page_of(address)), |(_, label)| label)),
        }
    }
}
