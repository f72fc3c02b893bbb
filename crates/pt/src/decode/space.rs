//! What code was at which address, and since when.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::binary::{Binary, Segment};

#[derive(Debug, Clone)]
pub enum Backing {
    /// A whole ELF file, as the loader lays it out.
    Module(Arc<Binary>),
    /// A file's bytes from this offset on.
    File(Arc<Binary>, u64),
    /// Code that the recording holds.
    Bytes(Arc<[u8]>),
}

#[derive(Debug, Clone)]
pub struct Mapping {
    pub addresses: Range<u64>,
    pub backing: Backing,
    /// In the time of the trace.
    pub since: u64,
}

impl Mapping {
    pub fn of_bytes(address: u64, bytes: &[u8], since: u64) -> Self {
        let addresses = address..address.saturating_add(bytes.len() as u64);
        Self { addresses, backing: Backing::Bytes(bytes.into()), since }
    }

    pub fn binary(&self) -> Option<&Arc<Binary>> {
        match &self.backing {
            Backing::Module(binary) | Backing::File(binary, _) => Some(binary),
            Backing::Bytes(_) => None,
        }
    }

    /// The segment of its file that holds `address`, and the offset in that.
    pub fn segment_at(&self, address: u64) -> Option<(&Segment, usize)> {
        let offset = address.wrapping_sub(self.addresses.start);
        self.binary()?.segments().iter().find_map(|segment| {
            let inside = match self.backing {
                Backing::File(_, start) => offset.checked_add(start)?.checked_sub(segment.file_offset)?,
                _ => offset.checked_sub(segment.memory_offset)?,
            };
            (inside < segment.bytes.len() as u64).then_some((segment, inside as usize))
        })
    }

    fn code_from(&self, address: u64) -> &[u8] {
        match &self.backing {
            Backing::Bytes(bytes) => bytes.get((address - self.addresses.start) as usize..).unwrap_or_default(),
            _ => self.segment_at(address).map_or(&[], |(segment, inside)| &segment.bytes[inside..]),
        }
    }
}

/// The mappings that an address space ever had, oldest first.
#[derive(Debug, Clone, Default)]
pub struct Space {
    pub mappings: Vec<Mapping>,
    /// The indices of those that replace code.
    replacements: Vec<usize>,
}

impl Space {
    pub fn new(mappings: Vec<Mapping>) -> Self {
        let mut view = View::default();
        let replacements = (0..mappings.len()).filter(|&index| view.show(&mappings[..=index])).collect();
        Self { mappings, replacements }
    }

    /// How many mappings to show at `time`, and when that changes. A trace's times lag, so a mapping is shown early
    /// unless it replaces code.
    pub fn shown_at(&self, time: u64) -> (u32, u64) {
        let next = self.replacements.partition_point(|&index| self.mappings[index].since <= time);
        let hidden = self.replacements.get(next);
        hidden.map_or((self.mappings.len() as u32, u64::MAX), |&index| (index as u32, self.mappings[index].since))
    }
}

/// An address space once its first few mappings have been made. Each replaces what it overlaps.
#[derive(Debug, Default)]
pub struct View<'a> {
    /// By start: the end, and the mapping.
    parts: BTreeMap<u64, (u64, &'a Mapping)>,
    made: usize,
    /// Whether any code has been replaced by other code.
    has_changed: bool,
}

impl<'a> View<'a> {
    /// Shows `mappings`, which are the start of the same list each time. Says whether code that was visible changed.
    pub fn show(&mut self, mappings: &'a [Mapping]) -> bool {
        let mut changed = mappings.len() < self.made && self.has_changed;
        if changed {
            *self = Self::default();
        }
        for mapping in mappings.iter().skip(self.made).filter(|mapping| !mapping.addresses.is_empty()) {
            changed |= self.make(mapping);
        }
        self.made = self.made.max(mappings.len());
        changed
    }

    fn make(&mut self, mapping: &'a Mapping) -> bool {
        let Range { start, end } = mapping.addresses;
        let mut changed = false;
        while let Some((&old_start, &(old_end, old))) = self.parts.range(..end).next_back()
            && old_end > start
        {
            let (from, length) = (start.max(old_start), end.min(old_end) - start.max(old_start));
            let common = |of: &'a Mapping| of.code_from(from).get(..length as usize);
            changed |= mapping.binary().is_some() || common(mapping).is_none() || common(old) != common(mapping);
            self.parts.remove(&old_start);
            self.parts.extend((old_start < start).then_some((old_start, (start, old))));
            self.parts.extend((old_end > end).then_some((end, (old_end, old))));
        }
        self.parts.insert(start, (end, mapping));
        self.has_changed |= changed;
        changed
    }

    fn part_at(&self, address: u64) -> Option<(u64, &'a Mapping)> {
        self.parts.range(..=address).next_back().map(|(_, &part)| part).filter(|&(end, _)| address < end)
    }

    pub fn mapping_at(&self, address: u64) -> Option<&'a Mapping> {
        self.part_at(address).map(|(_, mapping)| mapping)
    }

    /// As much of the code at `address` as is known and fits.
    pub fn read<'b>(&self, address: u64, buffer: &'b mut [u8]) -> &'b [u8] {
        let mut filled = 0;
        while let at = address + filled as u64
            && let Some((end, mapping)) = self.part_at(at)
            && let code = mapping.code_from(at)
            && let length @ 1.. = code.len().min(buffer.len() - filled).min((end - at) as usize)
        {
            buffer[filled..filled + length].copy_from_slice(&code[..length]);
            filled += length;
        }
        &buffer[..filled]
    }
}
