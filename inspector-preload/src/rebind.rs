//! Points glibc's own symbols at the hooks that hide them.
//!
//! `RTLD_DEEPBIND`, and `dlsym` with glibc's handle, look past a preloaded library. What they found would free our
//! blocks into glibc's heap, and lock a thread's private copy of a mutex.

use std::ffi::{CStr, c_void};
use std::slice;

use libc::{Elf64_Ehdr, Elf64_Phdr, Elf64_Sym};

use crate::hook::Next;

const PAGE: usize = inspector_format::PAGE_SIZE as usize;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
/// `DT_HASH`, `DT_GNU_HASH` and `DT_VERSYM`, and the strings: what linkers put after the symbols.
const NEIGHBOURS: [usize; 4] = [4, 0x6fff_fef5, 0x6fff_fff0, DT_STRTAB];

/// The dynamic symbols of a shared library that is never unloaded.
struct Symbols {
    base: usize,
    start: usize,
    count: usize,
    strings: usize,
    protection: i32,
}

impl Symbols {
    fn of_library_at(address: usize) -> Option<Self> {
        // SAFETY: the loader fills in the record. A library's headers lie at its base, and the loader has relocated the
        // addresses in its dynamic section, which ends with a zero tag.
        unsafe {
            let mut found: libc::Dl_info = std::mem::zeroed();
            libc::dladdr(address as *const c_void, &mut found);
            let (header, base) = (found.dli_fbase.cast::<Elf64_Ehdr>().as_ref()?, found.dli_fbase as usize);
            let segments: &[Elf64_Phdr] =
                slice::from_raw_parts((base + header.e_phoff as usize) as *const _, header.e_phnum.into());
            let dynamic = base + segments.iter().find(|segment| segment.p_type == libc::PT_DYNAMIC)?.p_vaddr as usize;
            let entries = (dynamic..).step_by(16).map(|entry| *(entry as *const [usize; 2]));
            let value = |wanted| Some(entries.clone().find(|&[tag, _]| tag == wanted || tag == 0)?[1]);
            let start = value(DT_SYMTAB).filter(|&start| start > base)?;
            let end = NEIGHBOURS.into_iter().filter_map(value).filter(|&next| next > start).min()?;
            let holds_them = |segment: &&Elf64_Phdr| {
                segment.p_type == libc::PT_LOAD
                    && ((start - base) as u64).wrapping_sub(segment.p_vaddr) < segment.p_memsz
            };
            let flags = segments.iter().find(holds_them)?.p_flags;
            let granted = [(libc::PF_W, libc::PROT_WRITE), (libc::PF_X, libc::PROT_EXEC)];
            let protection = granted
                .iter()
                .fold(libc::PROT_READ, |all, &(flag, bit)| if flags & flag != 0 { all | bit } else { all });
            Some(Self {
                base,
                start,
                count: (end - start) / size_of::<Elf64_Sym>(),
                strings: value(DT_STRTAB)?,
                protection,
            })
        }
    }

    /// The address of each symbol, and where its entry is.
    fn all(&self) -> impl Iterator<Item = (usize, *mut Elf64_Sym)> {
        let entries = (0..self.count).map(|index| (self.start as *mut Elf64_Sym).wrapping_add(index));
        // SAFETY: the entry is in the table.
        entries.map(|entry| (self.base.wrapping_add(unsafe { (*entry).st_value } as usize), entry))
    }

    fn is_named(&self, entry: *const Elf64_Sym, name: &CStr) -> bool {
        // SAFETY: the entry is one of `all`, and so gives the offset of a string.
        unsafe { CStr::from_ptr((self.strings + (*entry).st_name as usize) as *const _) == name }
    }

    fn protect(&self, added: i32) -> bool {
        let (first, end) = (self.start / PAGE * PAGE, self.start + self.count * size_of::<Elf64_Sym>());
        // SAFETY: the pages keep at least the access that they had.
        unsafe { libc::mprotect(first as *mut c_void, end - first, self.protection | added) == 0 }
    }
}

/// For the constructor, once each of `hidden` has been looked up. One that another library stands in for is left alone.
pub fn rebind(hidden: &[&Next]) {
    let Some(ours) = Symbols::of_library_at(rebind as fn(_) as usize) else { return };
    redirect(|theirs, address, entry| {
        let next = hidden.iter().find(|next| next.address() == address && theirs.is_named(entry, next.name))?;
        Some(ours.all().find(|&(_, own)| ours.is_named(own, next.name))?.0)
    });
}

/// For the constructor: puts hooks that are not exported in the place of glibc's functions, bound already or not.
pub fn stand_in(hooks: &[(&Next, extern "C" fn())]) {
    hooks.iter().for_each(|(next, _)| _ = next.address());
    let hook_for = |address| hooks.iter().find(|(next, _)| next.address() == address).map(|&(_, hook)| hook as usize);
    redirect(|_, address, _| hook_for(address));
    inspector_runtime::rebind_imports(hook_for);
}

fn redirect(hook_for: impl Fn(&Symbols, usize, *const Elf64_Sym) -> Option<usize>) {
    let in_libc = inspector_runtime::symbol(c"gnu_get_libc_version", true);
    let Some(theirs) = Symbols::of_library_at(in_libc).filter(|theirs| theirs.protect(libc::PROT_WRITE)) else {
        return;
    };
    for (address, entry) in theirs.all() {
        if let Some(hook) = hook_for(&theirs, address, entry) {
            // SAFETY: the table is writable, and no other thread is running.
            unsafe { (*entry).st_value = hook.wrapping_sub(theirs.base) as u64 };
        }
    }
    theirs.protect(0);
}
