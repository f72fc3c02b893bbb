//! Asks the loader for symbols and modules.

use std::ffi::{CStr, c_int, c_void};

use crate::code::modules::{Module, ProgramHeader};
use crate::sys::{Span, raw};

pub(super) const DT_PLTRELSZ: usize = 2;
pub(super) const RELOCATION_BYTES: usize = 24;

/// The address of the symbol `name` as the program finds it, or 0.
pub fn symbol(name: &CStr) -> usize {
    look_up(libc::RTLD_DEFAULT, name)
}

/// As [`symbol`], skipping the program and this library.
pub fn next_symbol(name: &CStr) -> usize {
    look_up(libc::RTLD_NEXT, name)
}

fn look_up(handle: *mut c_void, name: &CStr) -> usize {
    // SAFETY: the name is a C string, and the handle is one of the loader's own.
    unsafe {
        let address = libc::dlsym(handle, name.as_ptr());
        if address.is_null() {
            // The program must not find our error.
            libc::dlerror();
            libc::dlerror();
        }
        address as usize
    }
}

/// Some address in glibc, which no hook hides.
pub(super) fn in_libc() -> usize {
    next_symbol(c"gnu_get_libc_version")
}

/// A loaded module, with its name as the loader has it: empty for the program.
pub struct Loaded<'a> {
    pub module: Module,
    pub name: &'a CStr,
    pub(super) headers: &'a [ProgramHeader],
    /// What the loader adds to the file's addresses.
    pub(super) bias: usize,
}

impl Loaded<'_> {
    pub(super) fn segment(&self, kind: u32) -> Option<Span> {
        self.headers.iter().find(|header| header.kind == kind).map(|header| header.span(self.bias))
    }

    /// An entry of the dynamic section, whose addresses the loader has relocated, or 0.
    pub(super) fn dynamic_value(&self, wanted: usize) -> usize {
        let Some(dynamic) = self.segment(libc::PT_DYNAMIC) else { return 0 };
        let mut entries = (dynamic.start..).step_by(16).map(raw::load::<[usize; 2]>).take_while(|&[tag, _]| tag != 0);
        entries.find(|&[tag, _]| tag == wanted).map_or(0, |[_, value]| value)
    }

    /// The slots that lazy binding fills.
    pub(super) fn linkage_table(&self) -> Span {
        const DT_PLTGOT: usize = 3;
        const RESERVED_SLOTS: usize = 3;
        let slots = RESERVED_SLOTS + self.dynamic_value(DT_PLTRELSZ) / RELOCATION_BYTES;
        Span::at(self.dynamic_value(DT_PLTGOT), slots * 8)
    }
}

pub fn each_module(mut visit: impl FnMut(Loaded<'_>)) {
    unsafe extern "C" fn call(info: *mut libc::dl_phdr_info, _: usize, visit: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid record, and `visit` is the reference below.
        let (info, visit, name) =
            unsafe { (&*info, &mut *visit.cast::<&mut dyn FnMut(Loaded<'_>)>(), CStr::from_ptr((*info).dlpi_name)) };
        let bytes = Span::at(info.dlpi_phdr as usize, usize::from(info.dlpi_phnum) * size_of::<ProgramHeader>());
        let (headers, bias): (&[ProgramHeader], _) = (bytemuck::cast_slice(raw::bytes(bytes)), info.dlpi_addr as usize);
        visit(Loaded { module: Module::of(headers, bias), name, headers, bias });
        0
    }
    let mut visit: &mut dyn FnMut(Loaded<'_>) = &mut visit;
    // SAFETY: the callback matches its argument, which outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(call), (&raw mut visit).cast()) };
}

/// What `work` makes of the module that holds `address`.
pub fn with_module_at<R>(address: usize, mut work: impl FnMut(Loaded<'_>) -> R) -> Option<R> {
    let mut result = None;
    each_module(|loaded| {
        if loaded.module.span.contains(address) {
            result = Some(work(loaded));
        }
    });
    result
}
