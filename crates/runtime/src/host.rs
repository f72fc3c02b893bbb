//! What the runtime learns about the process at start-up, while it may still ask libc.

use std::ffi::{CStr, c_int, c_void};

use crate::code::modules::{Module, ProgramHeader};
use crate::memory::adopt::LARGEST_STACK;
use crate::sys::{self, PAGE, Span, gate, raw, sys};

/// More than the functions whose extent is guessed from their start, and less than reaches another system call.
const SHORT_FUNCTION: usize = 48;
const DT_PLTRELSZ: usize = 2;
const RELOCATION_BYTES: usize = 24;

#[derive(Default)]
pub struct Host {
    /// This library.
    pub library: Span,
    pub libc: Span,
    pub loader: Span,
    pub vdso: Span,
    /// The program's lazily bound function addresses, which share a page with its variables.
    pub linkage_table: Span,
    /// glibc's `syscall()`, which makes calls that are not glibc's own.
    pub generic_syscall: Span,
    pub operator_new: Span,
    /// glibc's state for the first thread, and that thread's stack at its largest.
    pub thread_block: Span,
    pub main_stack: Span,
    pub control_block_size: usize,
    /// The `FILE`s of standard input, output and error.
    pub standard_streams: [usize; 3],
    /// The first thread's `rseq` area.
    pub sequence_area: Option<usize>,
    pub first_break: usize,
    /// Memory and swap, in bytes.
    pub memory: usize,
    pub has_own_allocator: bool,
    /// This is a forked child, starting a recording of its own.
    pub forked: bool,
}

/// The address of the symbol `name`, or 0. `after_us` skips this library and the program.
pub fn symbol(name: &CStr, after_us: bool) -> usize {
    // SAFETY: the name is a C string, and the handles are the loader's own.
    unsafe {
        let address = libc::dlsym(if after_us { libc::RTLD_NEXT } else { libc::RTLD_DEFAULT }, name.as_ptr());
        if address.is_null() {
            // The program must not find our error.
            libc::dlerror();
            libc::dlerror();
        }
        address as usize
    }
}

/// A loaded module, with its name as the loader has it: empty for the program.
pub struct Loaded<'a> {
    pub module: Module,
    pub name: &'a CStr,
    dynamic: Option<usize>,
    bias: usize,
    /// The pages that the loader has made read-only after relocating them.
    fixed: Span,
}

pub fn each_module(mut visit: impl FnMut(Loaded<'_>)) {
    unsafe extern "C" fn call(info: *mut libc::dl_phdr_info, _: usize, visit: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid record, and `visit` is the reference below.
        let (info, visit, name) =
            unsafe { (&*info, &mut *visit.cast::<&mut dyn FnMut(Loaded<'_>)>(), CStr::from_ptr((*info).dlpi_name)) };
        let bytes = Span::at(info.dlpi_phdr as usize, usize::from(info.dlpi_phnum) * size_of::<ProgramHeader>());
        let (headers, bias): (&[ProgramHeader], _) = (bytemuck::cast_slice(raw::bytes(bytes)), info.dlpi_addr as usize);
        let dynamic = headers.iter().find(|header| header.kind == libc::PT_DYNAMIC).map(|header| header.address + bias);
        let page_of = |address: usize| (address + bias) / PAGE * PAGE;
        let fixed = headers.iter().find(|header| header.kind == libc::PT_GNU_RELRO);
        let fixed =
            fixed.map(|header| Span::new(page_of(header.address), page_of(header.address + header.memory_size)));
        visit(Loaded { module: Module::of(headers, bias), name, dynamic, bias, fixed: fixed.unwrap_or_default() });
        0
    }
    let mut visit: &mut dyn FnMut(Loaded<'_>) = &mut visit;
    // SAFETY: the callback matches its argument, which outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(call), (&raw mut visit).cast()) };
}

fn auxiliary(kind: u64) -> usize {
    // SAFETY: it only reads the auxiliary vector.
    unsafe { libc::getauxval(kind) as usize }
}

/// An entry of a dynamic section whose addresses the loader has relocated, or 0.
fn dynamic_value(dynamic: usize, wanted: usize) -> usize {
    let mut entries = (dynamic..).step_by(16).map(raw::load::<[usize; 2]>).take_while(|&[tag, _]| tag != 0);
    entries.find(|&[tag, _]| tag == wanted).map_or(0, |[_, value]| value)
}

/// The slots that lazy binding fills.
fn linkage_table(dynamic: usize) -> Span {
    const DT_PLTGOT: usize = 3;
    const RESERVED_SLOTS: usize = 3;
    let slots = RESERVED_SLOTS + dynamic_value(dynamic, DT_PLTRELSZ) / RELOCATION_BYTES;
    Span::at(dynamic_value(dynamic, DT_PLTGOT), slots * 8)
}

/// Changes each function address that the loader has given a module, other than this library and glibc, to what
/// `replacement` gives for it.
pub fn rebind_imports(replacement: impl Fn(usize) -> Option<usize>) {
    const DT_RELA: usize = 7;
    const DT_RELASZ: usize = 8;
    const DT_JMPREL: usize = 23;
    const BINDS_SYMBOL: [u32; 2] = [6, 7];
    let exempt = [gate::restorer(), symbol(c"gnu_get_libc_version", true)];
    each_module(|Loaded { module, dynamic, bias, fixed, .. }| {
        let Some(dynamic) = dynamic.filter(|_| !exempt.iter().any(|&inside| module.span.contains(inside))) else {
            return;
        };
        let tables = [(DT_RELA, DT_RELASZ), (DT_JMPREL, DT_PLTRELSZ)]
            .map(|(start, size)| Span::at(dynamic_value(dynamic, start), dynamic_value(dynamic, size)));
        let entries = tables.into_iter().flat_map(|table| (table.start..table.end).step_by(RELOCATION_BYTES));
        let bindings = entries.map(raw::load::<[usize; 2]>).filter(|&[_, kind]| BINDS_SYMBOL.contains(&(kind as u32)));
        if fixed.is_empty() || sys::protect(fixed, sys::READ_WRITE).is_ok() {
            for slot in bindings.map(|[offset, _]| bias + offset) {
                replacement(raw::load(slot)).inspect(|&new| raw::store(slot, new));
            }
            let _ = sys::protect(fixed, libc::PROT_READ);
        }
    });
}

impl Host {
    pub fn survey(forked: bool) -> Self {
        let mut host = Self { forked, ..Self::default() };
        let generic_syscall = symbol(c"syscall", true);
        let (in_libc, in_loader) = (symbol(c"gnu_get_libc_version", true), symbol(c"__tls_get_addr", true));
        let (mut is_program, mut has_cpp) = (true, false);
        each_module(|Loaded { module, dynamic, name, .. }| {
            let known = [
                (&mut host.library, gate::restorer()),
                (&mut host.libc, in_libc),
                (&mut host.loader, in_loader),
                (&mut host.vdso, auxiliary(libc::AT_SYSINFO_EHDR)),
            ];
            known
                .into_iter()
                .filter(|(_, inside)| module.span.contains(*inside))
                .for_each(|(span, _)| *span = module.span);
            if std::mem::take(&mut is_program) {
                host.linkage_table = dynamic.map(linkage_table).unwrap_or_default();
            }
            has_cpp |= name.to_bytes().windows(3).any(|part| part == b"c++");
        });
        host.generic_syscall = Span::at(generic_syscall, SHORT_FUNCTION);
        if has_cpp {
            host.operator_new = Span::at(symbol(c"_Znwm", false), SHORT_FUNCTION);
        }
        // glibc's own symbol may have been pointed at the hook.
        host.has_own_allocator = !host.library.contains(symbol(c"malloc", false)) && !host.has_our_malloc_stub()
            || ![host.libc, host.library].iter().any(|module| module.contains(symbol(c"malloc", true)));
        host.measure_first_thread();
        host.standard_streams =
            [c"_IO_2_1_stdin_", c"_IO_2_1_stdout_", c"_IO_2_1_stderr_"].map(|name| symbol(name, false));

        host.first_break = sys!(SYS_brk, 0).unwrap_or(0);
        let mut system = [0usize; size_of::<libc::sysinfo>() / 8];
        let _ = sys!(SYS_sysinfo, &raw mut system);
        let field = |offset: usize| system[offset / 8];
        host.memory = field(std::mem::offset_of!(libc::sysinfo, totalram))
            + field(std::mem::offset_of!(libc::sysinfo, totalswap));
        host
    }

    #[inline]
    pub fn is_in_glibc(&self, address: usize) -> bool {
        self.libc.contains(address) || self.loader.contains(address)
    }

    /// A program that is not position-independent and takes `malloc`'s address defines it as a stub that jumps on.
    fn has_our_malloc_stub(&self) -> bool {
        const RTLD_DL_SYMENT: c_int = 1;
        let mut entry: *mut libc::Elf64_Sym = std::ptr::null_mut();
        // SAFETY: the loader fills in the record and points `entry` at a symbol of a loaded module, or leaves it null.
        unsafe {
            let mut info = std::mem::zeroed();
            libc::dladdr1(
                symbol(c"malloc", false) as *const c_void,
                &mut info,
                (&raw mut entry).cast(),
                RTLD_DL_SYMENT,
            );
            entry.as_ref().is_some_and(|entry| entry.st_shndx == 0)
        }
    }

    fn measure_first_thread(&mut self) {
        let size_for_debuggers = symbol(c"_thread_db_sizeof_pthread", true);
        self.control_block_size =
            if size_for_debuggers == 0 { 2304 } else { raw::load::<u32>(size_for_debuggers) as usize };
        let (mut static_size, mut alignment) = (PAGE, 0usize);
        let static_info = symbol(c"_dl_get_tls_static_info", true);
        if static_info != 0 {
            // SAFETY: the function has had this signature for as long as it has existed.
            let get: extern "C" fn(&mut usize, &mut usize) = unsafe { std::mem::transmute(static_info) };
            get(&mut static_size, &mut alignment);
        }
        let offset = Some(symbol(c"__rseq_offset", true)).filter(|&variable| variable != 0).map(raw::load::<usize>);
        self.sequence_area = offset.map(|offset| raw::thread_pointer().wrapping_add(offset));
        let end = raw::thread_pointer() + self.control_block_size;
        self.thread_block = Span::new(end - static_size.max(self.control_block_size), end).paged();

        // The program's name is the last thing on the first stack.
        let name = auxiliary(libc::AT_EXECFN);
        let top = (name + raw::string_at(name).len() + 1).next_multiple_of(PAGE);
        self.main_stack = Span::new(top - sys::limit(libc::RLIMIT_STACK)[0].min(LARGEST_STACK) / PAGE * PAGE, top);
    }
}
