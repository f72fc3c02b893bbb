//! The names that a recording needs, stored in it so that it opens without the program's binaries.
//!
//! Names and paths are bytes, not always UTF-8. Those of C++ and Rust are already demangled.

use std::collections::HashMap;

use crate::container::limits;
use crate::wire::{Malformed, Sink, Source, records};
use crate::{SiteId, Stamp};

records! {
    /// One record of an image's symbols. Modules and locations are numbered from 0 in the order of their records.
    SymbolRecord<'a>,
    /// Encodes or decodes symbol records.
    SymbolCodec {};

    /// One for each `Module` note, in the same order. `size` is 0 if the file could not be read.
    1 Module { base: u64, size: u64, loaded: Stamp, glibc: bool, build_id: &'a [u8], path: &'a [u8] }
    /// A variable, `offset` bytes from its module's base.
    2 Variable { module: u32, offset: u64, size: u64, glibc: bool, name: &'a [u8] }
    /// A code address.
    3 Location { address: u64, module: Option<u64> }
    /// Adds a function to the last location, innermost first.
    4 Frame { function: &'a [u8], file: &'a [u8], line: u32 }
    /// Adds a location to a site, innermost first.
    5 SiteLocation { site: SiteId, location: u32 }
}

impl SymbolRecord<'_> {
    pub fn encode(&self, sink: &mut impl Sink) {
        SymbolCodec::new().put(self, sink);
    }
}

/// An ELF file as it was loaded.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Module {
    pub path: Vec<u8>,
    pub base: u64,
    /// The bytes from `base` to the end of its last segment, or 0 if the file could not be read.
    pub size: u64,
    pub loaded: Stamp,
    /// Empty if it has none.
    pub build_id: Vec<u8>,
    /// Whether it is a part of glibc.
    pub glibc: bool,
    /// Its writable variables, by rising address.
    pub variables: Vec<Variable>,
}

impl Module {
    pub fn contains(&self, address: u64) -> bool {
        address.wrapping_sub(self.base) < self.size
    }

    pub fn variable_at(&self, address: u64) -> Option<&Variable> {
        let after = self.variables.partition_point(|variable| variable.address <= address);
        self.variables[..after].last().filter(|variable| address.wrapping_sub(variable.address) < variable.size)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Variable {
    pub name: Vec<u8>,
    /// In the running program.
    pub address: u64,
    pub size: u64,
    /// Whether it is glibc's own. The linker copies some of those, such as `stdout`, into the executable.
    pub glibc: bool,
}

/// What is known of one code address.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Location {
    pub address: u64,
    /// An index into [`Symbols::modules`].
    pub module: Option<usize>,
    /// From the module's base; the address itself where there is no module.
    pub offset: u64,
    /// The function that holds the address, then those that it was inlined into. Empty in stripped code.
    pub frames: Vec<SourceFrame>,
}

/// A place in the source. What is unknown is empty, or 0.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SourceFrame {
    pub function: Vec<u8>,
    pub file: Vec<u8>,
    pub line: u32,
}

/// The symbols of one image.
#[derive(Debug, Clone, Default)]
pub struct Symbols {
    /// In the order of loading. A later one replaces any that it overlaps.
    pub modules: Vec<Module>,
    locations: Vec<Location>,
    sites: HashMap<SiteId, Vec<u32>>,
    records: usize,
}

impl Symbols {
    /// The call stack of a site, innermost first. Empty if the site is unknown.
    pub fn site(&self, site: SiteId) -> impl Iterator<Item = &Location> {
        self.sites.get(&site).into_iter().flatten().map(|&location| &self.locations[location as usize])
    }

    /// Every code address that was looked up: those of sites, and those of page-fault samples.
    pub fn locations(&self) -> &[Location] {
        &self.locations
    }

    /// The module that was last loaded over `address`.
    pub fn module_at(&self, address: u64) -> Option<&Module> {
        self.modules.iter().rfind(|module| module.contains(address))
    }

    pub fn variable_at(&self, address: u64) -> Option<&Variable> {
        self.module_at(address)?.variable_at(address)
    }

    pub(crate) fn add_encoded(&mut self, records: &[u8]) -> Result<(), Malformed> {
        let mut source = Source(records);
        while let Ok(tag) = source.byte() {
            self.add(SymbolCodec::new().get(tag, &mut source)?)?;
        }
        Ok(())
    }

    /// Fails if the record refers to one that has not come, or if there are too many.
    pub fn add(&mut self, record: SymbolRecord<'_>) -> Result<(), Malformed> {
        self.records += 1;
        if self.records > limits::SYMBOL_RECORDS {
            return Err(Malformed);
        }
        match record {
            SymbolRecord::Module { base, size, loaded, glibc, build_id, path } => {
                let (path, build_id) = (path.to_vec(), build_id.to_vec());
                self.modules.push(Module { path, base, size, loaded, build_id, glibc, variables: Vec::new() });
            }
            SymbolRecord::Variable { module, offset, size, glibc, name } => {
                let module = self.modules.get_mut(module as usize).ok_or(Malformed)?;
                let address = module.base.checked_add(offset).ok_or(Malformed)?;
                if module.variables.last().is_some_and(|last| last.address > address) {
                    return Err(Malformed);
                }
                module.variables.push(Variable { name: name.to_vec(), address, size, glibc });
            }
            SymbolRecord::Location { address, module } => {
                let module = module.map(|index| index as usize);
                let base = module.map_or(Ok(0), |index| self.modules.get(index).map(|m| m.base).ok_or(Malformed))?;
                let offset = address.wrapping_sub(base);
                self.locations.push(Location { address, module, offset, frames: Vec::new() });
            }
            SymbolRecord::Frame { function, file, line } => {
                let frame = SourceFrame { function: function.to_vec(), file: file.to_vec(), line };
                self.locations.last_mut().ok_or(Malformed)?.frames.push(frame);
            }
            SymbolRecord::SiteLocation { site, location } => {
                self.locations.get(location as usize).ok_or(Malformed)?;
                self.sites.entry(site).or_default().push(location);
            }
        }
        Ok(())
    }
}
