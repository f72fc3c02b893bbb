//! What the runtime learns about the process at start-up, while it may still ask libc.

pub mod loader;
pub mod rebind;

use std::ffi::{c_int, c_void};

use self::loader::{each_module, in_libc, next_symbol, symbol};
use crate::memory::adopt::LARGEST_STACK;
use crate::sys::{self, PAGE, Span, gate, raw, sys};

/// More than the functions whose extent is guessed from their start, and less than reaches another system call.
const SHORT_FUNCTION: usize = 48;

type GetAttributeMask = unsafe extern "C" fn(*const libc::pthread_attr_t, *mut libc::sigset_t) -> c_int;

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
    generic_syscall: Span,
    pub operator_new: Span,
    /// glibc's state for the first thread, and that thread's stack at its largest.
    pub thread_block: Span,
    pub main_stack: Span,
    pub control_block_size: usize,
    /// That of a control block with the thread-local variables below it.
    pub thread_block_size: usize,
    /// The `FILE`s of standard input, output and error.
    pub standard_streams: [usize; 3],
    /// The first thread's `rseq` area.
    pub sequence_area: Option<usize>,
    /// `pthread_attr_getsigmask_np`, which came with glibc 2.32.
    pub get_attribute_mask: Option<GetAttributeMask>,
    pub first_break: usize,
    /// Memory and swap, in bytes.
    pub memory: usize,
    pub has_own_allocator: bool,
    /// This is a forked child, starting a recording of its own.
    pub forked: bool,
}

fn auxiliary(kind: u64) -> usize {
    // SAFETY: it only reads the auxiliary vector.
    unsafe { libc::getauxval(kind) as usize }
}

impl Host {
    pub fn survey(forked: bool) -> Self {
        let mut host = Self { forked, ..Self::default() };
        let generic_syscall = next_symbol(c"syscall");
        let (in_libc, in_loader) = (in_libc(), next_symbol(c"__tls_get_addr"));
        let (mut is_program, mut has_cpp) = (true, false);
        each_module(|loaded| {
            let module = loaded.module;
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
                host.linkage_table = loaded.linkage_table();
            }
            has_cpp |= loaded.name.to_bytes().windows(3).any(|part| part == b"c++");
        });
        host.generic_syscall = Span::at(generic_syscall, SHORT_FUNCTION);
        if has_cpp {
            host.operator_new = Span::at(symbol(c"_Znwm"), SHORT_FUNCTION);
        }
        // glibc's own symbol may have been pointed at the hook.
        host.has_own_allocator = !host.library.contains(symbol(c"malloc")) && !host.has_our_malloc_stub()
            || ![host.libc, host.library].iter().any(|module| module.contains(next_symbol(c"malloc")));
        host.measure_first_thread();
        host.standard_streams = [c"_IO_2_1_stdin_", c"_IO_2_1_stdout_", c"_IO_2_1_stderr_"].map(symbol);
        let get_attribute_mask = next_symbol(c"pthread_attr_getsigmask_np");
        // SAFETY: it is that function, or null.
        host.get_attribute_mask = unsafe { std::mem::transmute::<usize, Option<GetAttributeMask>>(get_attribute_mask) };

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

    /// Whether the system call at `instruction` is glibc's, and not one that the program spelled out.
    #[inline]
    pub fn is_glibcs_call(&self, instruction: usize) -> bool {
        self.is_in_glibc(instruction) && !self.generic_syscall.contains(instruction)
    }

    /// A program that is not position-independent and takes `malloc`'s address defines it as a stub that jumps on.
    fn has_our_malloc_stub(&self) -> bool {
        const RTLD_DL_SYMENT: c_int = 1;
        let mut entry: *mut libc::Elf64_Sym = std::ptr::null_mut();
        // SAFETY: the loader fills in the record and points `entry` at a symbol of a loaded module, or leaves it null.
        unsafe {
            let mut info = std::mem::zeroed();
            libc::dladdr1(symbol(c"malloc") as *const c_void, &mut info, (&raw mut entry).cast(), RTLD_DL_SYMENT);
            entry.as_ref().is_some_and(|entry| entry.st_shndx == 0)
        }
    }

    fn measure_first_thread(&mut self) {
        let size_for_debuggers = next_symbol(c"_thread_db_sizeof_pthread");
        self.control_block_size =
            if size_for_debuggers == 0 { 2304 } else { raw::load::<u32>(size_for_debuggers) as usize };
        let (mut static_size, mut alignment) = (PAGE, 0usize);
        let static_info = next_symbol(c"_dl_get_tls_static_info");
        if static_info != 0 {
            // SAFETY: the function has had this signature for as long as it has existed.
            let get: extern "C" fn(&mut usize, &mut usize) = unsafe { std::mem::transmute(static_info) };
            get(&mut static_size, &mut alignment);
        }
        let offset = Some(next_symbol(c"__rseq_offset")).filter(|&variable| variable != 0).map(raw::load::<usize>);
        self.sequence_area = offset.map(|offset| raw::thread_pointer().wrapping_add(offset));
        let end = raw::thread_pointer() + self.control_block_size;
        self.thread_block_size = static_size.max(self.control_block_size);
        self.thread_block = Span::new(end - self.thread_block_size, end).paged();

        // The program's name is the last thing on the first stack.
        let name = auxiliary(libc::AT_EXECFN);
        let top = (name + raw::string_at(name).len() + 1).next_multiple_of(PAGE);
        self.main_stack = Span::new(top - sys::limit(libc::RLIMIT_STACK)[0].min(LARGEST_STACK) / PAGE * PAGE, top);
    }
}
