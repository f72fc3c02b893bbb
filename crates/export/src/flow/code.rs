//! Names the functions and source lines of runs of instructions, once for each.

use std::path::Path;
use std::rc::Rc;

use inspector_format::symbols::SourceFrame;
use inspector_graph::is_system_frame;
use inspector_graph::text::{base_name, decode};
use inspector_pt::decode::{Label, Mapping, Run, Trace, VDSO, View};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;

const LOADER: &str = "ld-";
const SYSTEM_MODULES: &[&str] =
    &[LOADER, VDSO, "libc.", "libc-", "libm.", "libpthread", "libstdc++.", "libgcc_s.", "libgomp.", "libinspector"];

/// Gives the function at an offset from a binary's first byte in memory, then those that it was inlined into.
pub type Lookup<'a> = &'a mut dyn FnMut(&Path, u64) -> Vec<SourceFrame>;

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
pub struct Function {
    /// Without a symbol, the module and the offset at which it was entered.
    #[serde(rename = "function")]
    pub name: String,
    pub module: String,
}

impl Function {
    pub fn is_system(&self) -> bool {
        SYSTEM_MODULES.iter().any(|prefix| self.module.starts_with(prefix))
    }

    pub fn is_loader(&self) -> bool {
        self.module.starts_with(LOADER)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
pub struct Line {
    pub file: String,
    pub line: u32,
    /// The function that it is in, if that was inlined.
    pub inlined: Option<String>,
}

/// What is known of one run. Equal functions and lines are the same `Rc`.
#[derive(Debug)]
pub struct Described {
    pub function: Rc<Function>,
    pub has_symbol: bool,
    /// Of the instructions that have one.
    pub lines: Vec<(u64, Rc<Line>)>,
}

pub struct Code<'a, 'b> {
    trace: &'a Trace,
    lookup: Lookup<'b>,
    space: u32,
    view: View<'a>,
    runs: FxHashMap<(u64, u8), Rc<Described>>,
    functions: FxHashSet<Rc<Function>>,
    lines: FxHashSet<Rc<Line>>,
}

fn intern<T: Eq + std::hash::Hash>(set: &mut FxHashSet<Rc<T>>, value: T) -> Rc<T> {
    let known = set.get(&value).cloned().unwrap_or_else(|| Rc::new(value));
    set.insert(known.clone());
    known
}

impl<'a, 'b> Code<'a, 'b> {
    pub fn new(trace: &'a Trace, lookup: Lookup<'b>) -> Self {
        let (view, runs, functions, lines) = Default::default();
        Self { trace, lookup, space: 0, view, runs, functions, lines }
    }

    pub fn show(&mut self, label: Label) {
        if std::mem::replace(&mut self.space, label.space) != label.space {
            (self.view, self.runs) = Default::default();
        }
        if self.view.show(self.trace.mappings_of(label)) {
            self.runs = FxHashMap::default();
        }
    }

    #[inline]
    pub fn run(&mut self, run: &Run<'_>) -> Rc<Described> {
        self.describe(run.start, run.instructions, run.addresses())
    }

    /// Code that did not run under the trace.
    pub fn target(&mut self, address: u64) -> Rc<Described> {
        self.describe(address, 0, std::iter::empty())
    }

    fn describe(&mut self, start: u64, count: u8, addresses: impl Iterator<Item = u64>) -> Rc<Described> {
        if let Some(known) = self.runs.get(&(start, count)) {
            return known.clone();
        }
        let mapping = self.view.mapping_at(start);
        let module = match mapping.map(|mapping| (mapping.binary(), mapping.since)) {
            Some((Some(binary), _)) => base_name(&decode(binary.path.as_os_str().as_encoded_bytes())).to_owned(),
            Some((None, 0)) => VDSO.to_owned(),
            Some((None, _)) => "[generated]".to_owned(),
            None => "[unknown]".to_owned(),
        };
        let symbol = self.frames(mapping, start).pop().map(|frame| decode(&frame.function)).filter(|it| !it.is_empty());
        let has_symbol = symbol.is_some();
        let name = symbol.unwrap_or_else(|| match mapping {
            Some(mapping) if !module.starts_with('[') || module == VDSO => {
                format!("{module}+{:#x}", offset(mapping, start).unwrap_or(start - mapping.addresses.start))
            }
            _ => format!("{module} {start:#x}"),
        });
        let lines = addresses.filter_map(|address| Some((address, self.line(mapping, address)?))).collect();
        let function = intern(&mut self.functions, Function { name, module });
        self.runs.entry((start, count)).or_insert(Rc::new(Described { function, has_symbol, lines })).clone()
    }

    fn frames(&mut self, mapping: Option<&Mapping>, address: u64) -> Vec<SourceFrame> {
        let place = mapping.and_then(|mapping| mapping.binary()?.found_at().zip(offset(mapping, address)));
        place.map_or(Vec::new(), |(path, offset)| (self.lookup)(path, offset))
    }

    /// The innermost that is the user's own.
    fn line(&mut self, mapping: Option<&Mapping>, address: u64) -> Option<Rc<Line>> {
        let frames = self.frames(mapping, address);
        let outermost = frames.len().checked_sub(1)?;
        let depth = frames.iter().position(|frame| !is_system_frame(frame)).unwrap_or(outermost);
        let SourceFrame { function, file, line } = Some(&frames[depth]).filter(|frame| frame.line != 0)?;
        let inlined = (depth != outermost).then(|| decode(function));
        Some(intern(&mut self.lines, Line { file: decode(file), line: *line, inlined }))
    }
}

fn offset(mapping: &Mapping, address: u64) -> Option<u64> {
    mapping.segment_at(address).map(|(segment, inside)| segment.memory_offset.wrapping_add(inside as u64))
}
