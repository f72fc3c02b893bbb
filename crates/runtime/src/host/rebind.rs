//! Points glibc's own symbols at the hooks that hide them, while the process has one thread.
//!
//! `RTLD_DEEPBIND`, and `dlsym` with glibc's handle, look past a preloaded library. What they found would free our
//! blocks into glibc's heap, and lock a thread's private copy of a mutex.

use std::ffi::CStr;
use std::mem::offset_of;

use libc::Elf64_Sym;

use super::loader::{DT_PLTRELSZ, Loaded, RELOCATION_BYTES, each_module, in_libc, with_module_at};
use crate::sys::{self, PAGE, Span, gate, raw};

const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
/// `DT_HASH`, `DT_GNU_HASH` and `DT_VERSYM`, and the strings: what linkers put after the symbols.
const NEIGHBOURS: [usize; 4] = [4, 0x6fff_fef5, 0x6fff_fff0, DT_STRTAB];
const SYMBOL_BYTES: usize = size_of::<Elf64_Sym>();
const VALUE: usize = offset_of!(Elf64_Sym, st_value);

/// The dynamic symbols of a shared library that is never unloaded.
struct Symbols {
    bias: usize,
    table: Span,
    strings: usize,
    protection: i32,
}

impl Symbols {
    fn of(library: Loaded<'_>) -> Option<Self> {
        let bias = library.bias;
        let start = Some(library.dynamic_value(DT_SYMTAB)).filter(|&start| start > bias)?;
        let end = NEIGHBOURS.map(|tag| library.dynamic_value(tag)).into_iter().filter(|&next| next > start).min()?;
        let mut segments = library.headers.iter().filter(|header| header.kind == libc::PT_LOAD);
        let flags = segments.find(|segment| segment.span(bias).contains(start))?.flags;
        let granted = |flag, protection| if flags & flag != 0 { protection } else { 0 };
        Some(Self {
            bias,
            table: Span::at(start, (end - start) / SYMBOL_BYTES * SYMBOL_BYTES),
            strings: library.dynamic_value(DT_STRTAB),
            protection: libc::PROT_READ | granted(libc::PF_W, libc::PROT_WRITE) | granted(libc::PF_X, libc::PROT_EXEC),
        })
    }

    /// The address of each symbol, and where its entry is.
    fn all(&self) -> impl Iterator<Item = (usize, usize)> {
        let entries = (self.table.start..self.table.end).step_by(SYMBOL_BYTES);
        entries.map(|entry| (self.bias.wrapping_add(raw::load(entry + VALUE)), entry))
    }

    fn is_named(&self, entry: usize, name: &CStr) -> bool {
        let offset = raw::load::<u32>(entry + offset_of!(Elf64_Sym, st_name));
        raw::string_at(self.strings + offset as usize) == name.to_bytes()
    }
}

/// `hidden` has the name and the address of each definition that one of this library's exports hides. One that another
/// library stands in for is left alone.
pub fn rebind_to_exports(hidden: &[(&CStr, usize)]) {
    let Some(ours) = with_module_at(gate::restorer(), Symbols::of).flatten() else { return };
    rebind_glibcs_symbols(|theirs, address, entry| {
        let &(name, _) = hidden.iter().find(|&&(name, next)| next == address && theirs.is_named(entry, name))?;
        Some(ours.all().find(|&(_, own)| ours.is_named(own, name))?.0)
    });
}

/// Puts hooks that are not exported in the place of glibc's functions, bound already or not. Each pair is the address of
/// a function and that of its hook.
pub fn stand_in(hooks: &[[usize; 2]]) {
    let hook_for = |address| hooks.iter().find(|&&[hidden, _]| hidden == address).map(|&[_, hook]| hook);
    rebind_glibcs_symbols(|_, address, _| hook_for(address));
    rebind_imports(hook_for);
}

fn rebind_glibcs_symbols(hook_for: impl Fn(&Symbols, usize, usize) -> Option<usize>) {
    let Some(theirs) = with_module_at(in_libc(), Symbols::of).flatten() else { return };
    if sys::protect(theirs.table.paged(), theirs.protection | libc::PROT_WRITE).is_ok() {
        for (address, entry) in theirs.all() {
            hook_for(&theirs, address, entry).inspect(|hook| raw::store(entry + VALUE, hook.wrapping_sub(theirs.bias)));
        }
        let _ = sys::protect(theirs.table.paged(), theirs.protection);
    }
}

/// Changes the function addresses that the loader has given each module, other than this library and glibc.
fn rebind_imports(hook_for: impl Fn(usize) -> Option<usize>) {
    const DT_RELA: usize = 7;
    const DT_RELASZ: usize = 8;
    const DT_JMPREL: usize = 23;
    const BINDS_SYMBOL: [u32; 2] = [6, 7];
    let exempt = [gate::restorer(), in_libc()];
    each_module(|loaded| {
        if exempt.iter().any(|&inside| loaded.module.span.contains(inside)) {
            return;
        }
        let tables = [(DT_RELA, DT_RELASZ), (DT_JMPREL, DT_PLTRELSZ)]
            .map(|(start, size)| Span::at(loaded.dynamic_value(start), loaded.dynamic_value(size)));
        let entries = tables.into_iter().flat_map(|table| (table.start..table.end).step_by(RELOCATION_BYTES));
        let bindings = entries.map(raw::load::<[usize; 2]>).filter(|&[_, kind]| BINDS_SYMBOL.contains(&(kind as u32)));
        // The pages that the loader has made read-only after relocating them.
        let Span { start, end } = loaded.segment(libc::PT_GNU_RELRO).unwrap_or_default();
        let fixed = Span::new(start / PAGE * PAGE, end / PAGE * PAGE);
        if fixed.is_empty() || sys::protect(fixed, sys::READ_WRITE).is_ok() {
            for slot in bindings.map(|[offset, _]| loaded.bias + offset) {
                hook_for(raw::load(slot)).inspect(|&hook| raw::store(slot, hook));
            }
            let _ = sys::protect(fixed, libc::PROT_READ);
        }
    });
}
