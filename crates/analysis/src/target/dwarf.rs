//! Reads a binary's DWARF for its variables. Entries that make no sense count as missing.

use std::borrow::Cow;
use std::fs::File;
use std::path::Path;

use gimli::{AttributeValue, DwAt, DwTag, EndianSlice, LittleEndian, Operation, Unit, UnitOffset, UnitRef, UnitType};
use object::{Object, ObjectSection, ReadCache};

use super::DebugFiles;

type Bytes<'a> = EndianSlice<'a, LittleEndian>;
type Sections = gimli::DwarfSections<Vec<u8>>;

/// No honest chain of references is longer.
pub const MOST_STEPS: usize = 64;

/// The sections of a debug file and of its supplement.
pub struct Loaded(Sections, Option<Sections>);

impl Loaded {
    pub fn read(files: &DebugFiles) -> Option<Self> {
        Some(Self(sections(&files.path)?, files.supplement.as_deref().and_then(sections)))
    }

    pub fn dwarf(&self) -> gimli::Dwarf<Bytes<'_>> {
        self.0.borrow_with_sup(self.1.as_ref(), |section| EndianSlice::new(section, LittleEndian))
    }
}

fn sections(path: &Path) -> Option<Sections> {
    let cache = ReadCache::new(File::open(path).ok()?);
    let elf = object::read::elf::ElfFile64::<object::LittleEndian, _>::parse(&cache).ok()?;
    let load = |id: gimli::SectionId| {
        use gimli::SectionId::{DebugLoc, DebugLocLists, DebugMacinfo, DebugMacro, DebugRanges, DebugRngLists};
        let is_needed =
            !matches!(id, DebugLoc | DebugLocLists | DebugRanges | DebugRngLists | DebugMacro | DebugMacinfo);
        let section = elf.section_by_name(id.name()).filter(|_| is_needed);
        section.map_or(Ok(Vec::new()), |section| section.uncompressed_data().map(Cow::into_owned))
    };
    Sections::load(load).ok()
}

/// The units of one file, by rising offset.
pub struct Units<'a> {
    dwarf: &'a gimli::Dwarf<Bytes<'a>>,
    units: Vec<Unit<Bytes<'a>>>,
    /// Those of DWARF 4's separate section for types.
    type_units: Vec<Unit<Bytes<'a>>>,
    supplement: Option<Box<Units<'a>>>,
}

/// One entry, in a form that can follow its references.
#[derive(Clone)]
pub struct Entry<'a> {
    file: &'a Units<'a>,
    unit: &'a Unit<Bytes<'a>>,
    raw: gimli::DebuggingInformationEntry<Bytes<'a>>,
}

/// A variable with a fixed address.
pub struct Definition<'a> {
    /// As the linker gave it.
    pub address: u64,
    pub entry: Entry<'a>,
    pub function: Option<Entry<'a>>,
}

impl<'a> Units<'a> {
    pub fn new(dwarf: &'a gimli::Dwarf<Bytes<'a>>) -> Self {
        let (mut headers, mut type_headers) = (dwarf.units(), dwarf.type_units());
        let unit = |header| dwarf.unit(header).ok();
        Self {
            dwarf,
            units: std::iter::from_fn(|| headers.next().ok()?).filter_map(unit).collect(),
            type_units: std::iter::from_fn(|| type_headers.next().ok()?).filter_map(unit).collect(),
            supplement: dwarf.sup().map(|supplement| Box::new(Self::new(supplement))),
        }
    }

    /// Those at one of `addresses`.
    pub fn definitions(&'a self, addresses: &[u64]) -> Vec<Definition<'a>> {
        let mut found = Vec::new();
        for unit in &self.units {
            let (mut cursor, mut functions) = (unit.entries(), Vec::new());
            while let Ok(Some(raw)) = cursor.next_dfs() {
                while functions.pop_if(|&mut (depth, _)| depth >= raw.depth()).is_some() {}
                if raw.tag() == gimli::DW_TAG_subprogram {
                    functions.push((raw.depth(), raw.offset()));
                }
                let location = raw.attr_value(gimli::DW_AT_location).filter(|_| raw.tag() == gimli::DW_TAG_variable);
                let address = location.and_then(|location| fixed_address(unit.unit_ref(self.dwarf), location));
                if let Some(address) = address.filter(|address| addresses.contains(address)) {
                    let function = functions.last().and_then(|&(_, offset)| self.entry(unit, offset));
                    found.push(Definition { address, entry: Entry { file: self, unit, raw: raw.clone() }, function });
                }
            }
        }
        found
    }

    fn entry(&'a self, unit: &'a Unit<Bytes<'a>>, offset: UnitOffset) -> Option<Entry<'a>> {
        Some(Entry { file: self, unit, raw: unit.entry(offset).ok()? })
    }

    fn entry_at(&'a self, offset: gimli::DebugInfoOffset) -> Option<Entry<'a>> {
        let after = self.units.partition_point(|unit| unit.header.offset().0 <= offset.0);
        let unit = self.units[..after].last()?;
        self.entry(unit, offset.to_unit_offset(&unit.header)?)
    }
}

fn fixed_address<'a>(unit: UnitRef<'_, Bytes<'a>>, location: AttributeValue<Bytes<'a>>) -> Option<u64> {
    let mut operations = location.exprloc_value()?.operations(unit.encoding());
    let address = match operations.next().ok()?? {
        Operation::Address { address } => address,
        Operation::AddressIndex { index } => unit.address(index).ok()?,
        _ => return None,
    };
    // Anything further means that the optimiser has split the variable, or keeps it in another form.
    operations.next().ok()?.is_none().then_some(address)
}

impl<'a> Entry<'a> {
    pub fn tag(&self) -> DwTag {
        self.raw.tag()
    }

    pub fn has(&self, attribute: DwAt) -> bool {
        self.raw.has_attr(attribute)
    }

    pub fn number(&self, attribute: DwAt) -> Option<u64> {
        let value = self.raw.attr_value(attribute)?;
        value.udata_value().or_else(|| {
            match value.exprloc_value()?.operations(self.unit.encoding()).next().ok()?? {
                Operation::PlusConstant { value } => Some(value),
                _ => None,
            }
        })
    }

    pub fn name(&self) -> Option<String> {
        let entry = self.describing(gimli::DW_AT_name)?;
        let name = entry.file.dwarf.attr_string(entry.unit, entry.raw.attr_value(gimli::DW_AT_name)?).ok()?;
        Some(inspector_graph::text::decode(&name))
    }

    /// The source file that was compiled.
    pub fn unit_name(&self) -> Option<String> {
        self.unit.name.map(|name| inspector_graph::text::decode(&name))
    }

    pub fn type_entry(&self) -> Option<Self> {
        self.describing(gimli::DW_AT_type)?.follow(gimli::DW_AT_type)
    }

    pub fn children(&self) -> Vec<Self> {
        let mut children = Vec::new();
        if let Ok(mut tree) = self.unit.entries_tree(Some(self.raw.offset()))
            && let Ok(root) = tree.root()
        {
            let mut nodes = root.children();
            while let Ok(Some(node)) = nodes.next() {
                children.push(Self { raw: node.entry().clone(), ..*self });
            }
        }
        children
    }

    /// The full form of a type that its unit only declares, as compilers do for C++ classes with virtual functions.
    pub fn completed(self) -> Option<Self> {
        if self.has(gimli::DW_AT_signature) {
            return self.follow(gimli::DW_AT_signature);
        }
        if !self.has(gimli::DW_AT_declaration) {
            return Some(self);
        }
        let name = self.name()?;
        let mut definitions = self.file.units.iter().filter_map(|unit| {
            let mut cursor = unit.entries();
            loop {
                let raw = cursor.next_dfs().ok()??;
                if raw.tag() == self.tag() && !raw.has_attr(gimli::DW_AT_declaration) {
                    let entry = Self { file: self.file, unit, raw: raw.clone() };
                    if entry.name().as_ref() == Some(&name) {
                        return Some(entry);
                    }
                }
            }
        });
        // Namespaces are not compared, so two of one name but different sizes settle nothing.
        let (first, size) = (definitions.next()?, gimli::DW_AT_byte_size);
        definitions.all(|other| other.number(size) == first.number(size)).then_some(first)
    }

    /// This entry or the declaration that it completes, whichever has `attribute`.
    fn describing(&self, attribute: DwAt) -> Option<Self> {
        let origin =
            |it: &Self| it.follow(gimli::DW_AT_specification).or_else(|| it.follow(gimli::DW_AT_abstract_origin));
        std::iter::successors(Some(self.clone()), origin).take(MOST_STEPS).find(|entry| entry.has(attribute))
    }

    fn follow(&self, attribute: DwAt) -> Option<Self> {
        let file = self.file;
        match self.raw.attr_value(attribute)? {
            AttributeValue::UnitRef(offset) => file.entry(self.unit, offset),
            AttributeValue::DebugInfoRef(offset) => file.entry_at(offset),
            AttributeValue::DebugInfoRefSup(offset) => file.supplement.as_ref()?.entry_at(offset),
            AttributeValue::DebugTypesRef(wanted) => {
                file.units.iter().chain(&file.type_units).find_map(|unit| match unit.header.type_() {
                    UnitType::Type { type_signature, type_offset } if type_signature == wanted => {
                        file.entry(unit, type_offset)
                    }
                    _ => None,
                })
            }
            _ => None,
        }
    }
}
