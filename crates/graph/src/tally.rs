//! Totals over the events of an image.

use std::collections::BTreeMap;

use inspector_format::PAGE_SIZE;
use inspector_format::event::{Access, Cost, Event, MapKind, Opening};

use crate::Process;

/// How the program used one file, in bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FileUse {
    pub read: u64,
    pub written: u64,
    pub mapped: u64,
    /// The part of `mapped` through which a write reaches the file.
    pub mapped_shared: u64,
}

/// What the runtime spent on one kind of work, over all threads.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Account {
    pub count: u64,
    /// In the units of a stamp.
    pub time: u64,
}

/// Accesses are counted in pages: one for each page that an event speaks of.
#[derive(Debug, Clone, Default)]
pub struct Tally {
    pub exact_writes: u64,
    pub contested_writes: u64,
    pub loose_writes: u64,
    /// Pages that a trap or a system call shows were read.
    pub certain_reads: u64,
    opened_pages: u64,
    read_traps: u64,
    pub opaque_syscalls: u64,
    pub spent: BTreeMap<Cost, Account>,
    /// By index into [`Process::files`].
    pub files: BTreeMap<u32, FileUse>,
}

fn add(total: &mut u64, amount: u64) {
    *total = total.saturating_add(amount);
}

impl Tally {
    /// Pages that were readable although no trap shows a read.
    pub fn possible_reads(&self) -> u64 {
        self.opened_pages.saturating_sub(self.read_traps)
    }

    #[inline]
    pub(crate) fn count(&mut self, event: &Event<'_>, process: &Process) {
        match *event {
            Event::Changed { contested: false, .. } => add(&mut self.exact_writes, 1),
            Event::Changed { contested: true, .. } => add(&mut self.contested_writes, 1),
            Event::Touch { access: Access::Read | Access::Update, .. } => {
                self.read_traps += 1;
                add(&mut self.certain_reads, 1);
            }
            Event::Open { pages, opening, .. } => {
                add(&mut self.opened_pages, pages);
                if opening == Opening::Loose {
                    add(&mut self.loose_writes, pages);
                }
            }
            Event::Kernel { length, access, .. } => self.count_buffer(length, access),
            Event::Move { length, .. } => self.count_buffer(length, Access::Update),
            Event::Input { file, address, length, .. } => {
                self.count_buffer(if address == 0 { 0 } else { length }, Access::Write);
                if let Some(file) = process.file_index(file) {
                    add(&mut self.files.entry(file).or_default().read, length);
                }
            }
            Event::Output { file, address, length, .. } => {
                self.count_buffer(if address == 0 { 0 } else { length }, Access::Read);
                if let Some(file) = process.file_index(file) {
                    add(&mut self.files.entry(file).or_default().written, length);
                }
            }
            Event::Map { length, kind, file, .. } => {
                if let Some(file) = process.file_index(file) {
                    let usage = self.files.entry(file).or_default();
                    add(&mut usage.mapped, length);
                    add(&mut usage.mapped_shared, if kind == MapKind::SharedFile { length } else { 0 });
                }
            }
            Event::Opaque { .. } => self.opaque_syscalls += 1,
            Event::Spent { cost, count, time } => {
                let account = self.spent.entry(cost).or_default();
                add(&mut account.count, count);
                add(&mut account.time, time);
            }
            _ => {}
        }
    }

    fn count_buffer(&mut self, length: u64, access: Access) {
        let pages = length.div_ceil(PAGE_SIZE);
        if access != Access::Write {
            add(&mut self.certain_reads, pages);
        }
        if access != Access::Read {
            add(&mut self.exact_writes, pages);
        }
    }
}
