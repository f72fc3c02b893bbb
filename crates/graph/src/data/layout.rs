//! What lies where in the program's memory, at one point of the replay.
//!
//! A freed block keeps its name until its memory is reused, so that a use after free is still named.

use std::ops::Range;

use inspector_format::Stamp;
use inspector_format::symbols::Module;

use super::access::{extent, page_of};
use super::label::{Label, LabelId, Labels};
use crate::outline::Outline;
use crate::range_map::RangeMap;

/// Unnamed module data is named by the start of its word, whichever bytes of that changed.
const WORD: u64 = 8;

/// The bytes from some address up to `end` are all one thing.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    pub label: LabelId,
    pub end: u64,
    /// The mapping of a file that they are in, as an index into [`super::access::Accesses::mappings`].
    pub file_mapping: Option<u32>,
}

pub struct Layout<'a> {
    outline: &'a Outline<'a>,
    pub labels: Labels,
    /// Heap blocks and stacks.
    objects: RangeMap<LabelId>,
    modules: RangeMap<u32>,
    modules_loaded: usize,
    mappings: RangeMap<(LabelId, Option<u32>)>,
    /// The answers for the addresses last asked about. A hot loop asks the same again and again.
    recent: [Option<(u64, Run)>; 8],
}

impl<'a> Layout<'a> {
    pub fn new(outline: &'a Outline<'a>) -> Self {
        // A module's constructors run before it is noted, so the first module at an address is there from the start.
        let mut modules = RangeMap::default();
        for (index, module) in outline.symbols.modules.iter().enumerate().rev() {
            modules.insert(extent(module.base, module.size), index as u32);
        }
        let (labels, objects, mappings, recent) = Default::default();
        Self { outline, labels, objects, modules, modules_loaded: 0, mappings, recent }
    }

    /// Loads the modules that were loaded by `now`.
    pub fn advance(&mut self, now: Stamp) {
        while let Some(module) = self.outline.symbols.modules.get(self.modules_loaded).filter(|next| next.loaded <= now)
        {
            self.modules.insert(extent(module.base, module.size), self.modules_loaded as u32);
            self.modules_loaded += 1;
            self.recent = Default::default();
        }
    }

    pub fn add_object(&mut self, bytes: Range<u64>, label: Label) -> LabelId {
        let label = self.labels.id(label);
        self.objects.insert(bytes, label);
        self.recent = Default::default();
        label
    }

    /// The bytes and label of the block or stack that holds `address`.
    pub fn object_at(&self, address: u64) -> Option<(Range<u64>, Label)> {
        self.objects.get(address).map(|(bytes, label)| (bytes, self.labels.get(label)))
    }

    pub fn add_mapping(&mut self, bytes: Range<u64>, label: LabelId, file_mapping: Option<u32>) {
        self.objects.clear(bytes.clone());
        self.mappings.insert(bytes, (label, file_mapping));
        self.recent = Default::default();
    }

    #[inline]
    pub fn run_at(&mut self, address: u64) -> Run {
        let slot = (address / WORD) as usize % self.recent.len();
        match self.recent[slot] {
            Some((asked, run)) if asked == address => run,
            _ => {
                let run = self.look_up(address);
                self.recent[slot] = Some((address, run));
                run
            }
        }
    }

    pub fn file_mapping_at(&self, address: u64) -> Option<u32> {
        self.mappings.get(address).and_then(|(_, (_, file_mapping))| file_mapping)
    }

    /// What is at `address` when blocks, stacks and variables are not told apart.
    pub fn background_at(&mut self, address: u64) -> Run {
        let (mapping, end) = self.mappings.run_at(address);
        let (label, file_mapping) = mapping.unwrap_or_else(|| (self.labels.id(Label::Page(page_of(address))), None));
        Run { label, end, file_mapping }
    }

    fn look_up(&mut self, address: u64) -> Run {
        let (object, object_end) = self.objects.run_at(address);
        if let Some(label) = object {
            return Run { label, end: object_end, file_mapping: None };
        }
        let (module, module_end) = self.modules.run_at(address);
        let mut run = match module {
            Some(index) => {
                let (label, end) = data_at(&self.outline.symbols.modules[index as usize], index, address);
                Run { label: self.labels.id(label), end, file_mapping: None }
            }
            None => self.background_at(address),
        };
        run.end = run.end.min(object_end).min(module_end);
        run
    }
}

/// The variable at `address` or the gap between two, and its end.
fn data_at(module: &Module, index: u32, address: u64) -> (Label, u64) {
    let after = module.variables.partition_point(|variable| variable.address <= address);
    let next = module.variables.get(after).map_or(u64::MAX, |next| next.address);
    match module.variables[..after].last().filter(|variable| address - variable.address < variable.size) {
        Some(variable) => {
            let end = variable.address.saturating_add(variable.size).min(next);
            (Label::Variable { module: index, variable: after as u32 - 1 }, end)
        }
        None => (Label::Module { module: index, offset: (address - module.base) / WORD * WORD }, next),
    }
}
