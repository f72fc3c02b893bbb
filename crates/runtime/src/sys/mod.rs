//! The kernel, without libc.
//!
//! Addresses are plain integers here. They name the program's memory, which no Rust reference covers, or buffers that
//! the caller owns for the length of the call.

pub mod context;
pub mod gate;
pub mod lock;
pub mod raw;
pub mod span;
pub mod text;

use std::ffi::CStr;
use std::sync::atomic::AtomicU32;

pub use span::Span;

pub const PAGE: usize = inspector_format::PAGE_SIZE as usize;
pub const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;

/// An `errno` value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Errno(pub i32);

pub type SysResult<T = usize> = Result<T, Errno>;

pub const EFAULT: Errno = Errno(libc::EFAULT);
pub const EINTR: Errno = Errno(libc::EINTR);
pub const EINVAL: Errno = Errno(libc::EINVAL);
pub const ENOMEM: Errno = Errno(libc::ENOMEM);

pub fn decode(raw: usize) -> SysResult {
    if raw > -4096isize as usize { Err(Errno(-(raw as isize) as i32)) } else { Ok(raw) }
}

pub fn encode(result: SysResult) -> usize {
    result.unwrap_or_else(|Errno(code)| -code as usize)
}

/// Makes a system call that dispatch lets through.
#[inline]
pub fn call(number: i64, arguments: [usize; 6]) -> SysResult {
    let result: usize;
    // SAFETY: see the module's note on addresses. The registers are those of the kernel's calling convention.
    unsafe {
        std::arch::asm!(
            "syscall",
            inlateout("rax") number => result,
            in("rdi") arguments[0], in("rsi") arguments[1], in("rdx") arguments[2],
            in("r10") arguments[3], in("r8") arguments[4], in("r9") arguments[5],
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    decode(result)
}

/// `sys!(SYS_name, arguments...)`, each cast to a register.
macro_rules! sys {
    ($name:ident $(, $argument:expr)* $(,)?) => {
        $crate::sys::call(libc::$name, $crate::sys::padded([$($argument as usize),*]))
    };
}
pub(crate) use sys;

#[inline]
pub fn padded<const N: usize>(given: [usize; N]) -> [usize; 6] {
    std::array::from_fn(|index| given.get(index).copied().unwrap_or(0))
}

/// Multiplying by this mixes a key into the high bits.
pub const HASH_FACTOR: u64 = 0x9e37_79b9_7f4a_7c15;

/// The place of `key` in a table with `bits` of index.
#[inline]
pub fn place_in_table(key: usize, bits: u32) -> usize {
    key.wrapping_mul(HASH_FACTOR as usize) >> (usize::BITS - bits)
}

/// The time stamp counter.
#[inline]
pub fn cycles() -> u64 {
    // SAFETY: reads a counter.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// Counter ticks in a microsecond, near enough for budgets on any current processor.
pub const MICROSECOND: u64 = 2500;

/// In a second.
pub const NANOSECONDS: u64 = 1_000_000_000;

/// In nanoseconds.
pub fn read_clock(clock: i32) -> SysResult<u64> {
    let mut time = [0u64; 2];
    sys!(SYS_clock_gettime, clock, &raw mut time).map(|_| time[0] * NANOSECONDS + time[1])
}

pub fn process_id() -> u32 {
    sys!(SYS_getpid).unwrap_or(0) as u32
}

pub fn thread_id() -> u32 {
    sys!(SYS_gettid).unwrap_or(0) as u32
}

pub fn yield_now() {
    let _ = sys!(SYS_sched_yield);
}

pub fn close(descriptor: i32) {
    let _ = sys!(SYS_close, descriptor);
}

pub fn open(path: &CStr, flags: i32) -> SysResult<i32> {
    sys!(SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags | libc::O_CLOEXEC).map(|descriptor| descriptor as i32)
}

/// Reads until `span` is full or the file ends, and returns how much that was.
pub fn read_at(descriptor: i32, span: Span, offset: usize) -> SysResult {
    let mut done = 0;
    while done < span.len() {
        match sys!(SYS_pread64, descriptor, span.start + done, span.len() - done, offset + done) {
            Ok(0) => break,
            Ok(count) => done += count,
            Err(EINTR) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(done)
}

/// As [`read_at`], for the file at `path`.
pub fn read_file(path: &CStr, span: Span, offset: usize) -> SysResult {
    let file = open(path, libc::O_RDONLY)?;
    let length = read_at(file, span, offset);
    close(file);
    length
}

/// The access mode and the flags that a file is open with.
pub fn file_flags(descriptor: i32) -> SysResult<i32> {
    sys!(SYS_fcntl, descriptor, libc::F_GETFL).map(|flags| flags as i32)
}

pub fn stat(descriptor: i32) -> SysResult<libc::stat> {
    // SAFETY: all zeros is a valid `stat`.
    let mut status: libc::stat = unsafe { std::mem::zeroed() };
    sys!(SYS_fstat, descriptor, &raw mut status).map(|_| status)
}

/// The soft and hard values of a resource limit.
pub fn limit(resource: u32) -> [usize; 2] {
    let mut values = [usize::MAX; 2];
    let _ = sys!(SYS_prlimit64, 0, resource, 0, &raw mut values);
    values
}

/// Replaces whatever is at `span`.
pub fn map_at(span: Span, protection: i32, flags: i32, descriptor: i32, offset: usize) -> SysResult<()> {
    let flags = flags | libc::MAP_FIXED | libc::MAP_NORESERVE;
    sys!(SYS_mmap, span.start, span.len(), protection, flags, descriptor, offset).map(drop)
}

/// Replaces whatever is at `span` with private zeros.
pub fn map_zeros(span: Span, protection: i32) -> SysResult<()> {
    map_at(span, protection, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0)
}

/// Private zeros, wherever there is room.
pub fn map_anywhere(length: usize, protection: i32) -> SysResult<Span> {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    sys!(SYS_mmap, 0, length, protection, flags, -1isize, 0).map(|start| Span::at(start, length))
}

pub fn unmap(span: Span) {
    let _ = sys!(SYS_munmap, span.start, span.len());
}

pub fn protect(span: Span, protection: i32) -> SysResult<()> {
    sys!(SYS_mprotect, span.start, span.len(), protection).map(drop)
}

pub fn advise(span: Span, advice: i32) {
    let _ = sys!(SYS_madvise, span.start, span.len(), advice);
}

pub fn timespec(milliseconds: usize) -> [usize; 2] {
    [milliseconds / 1000, milliseconds % 1000 * 1_000_000]
}

/// Sleeps while `word` holds `value`, for at most `milliseconds`. It may wake early.
pub fn wait(word: &AtomicU32, value: u32, milliseconds: usize) {
    let timeout = timespec(milliseconds);
    let _ = sys!(SYS_futex, word.as_ptr(), libc::FUTEX_WAIT, value, &raw const timeout);
}

pub fn wake(word: &AtomicU32, count: i32) {
    let _ = sys!(SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, count);
}

pub fn wake_all(word: &AtomicU32) {
    wake(word, i32::MAX);
}

/// Sets the kernel's signal mask of the calling task.
pub fn set_mask(mask: u64) {
    let _ = sys!(SYS_rt_sigprocmask, libc::SIG_SETMASK, &raw const mask, 0, 8);
}

pub fn exit_process(status: i32) -> ! {
    loop {
        let _ = sys!(SYS_exit_group, status);
    }
}

/// Ends the calling kernel task alone.
pub fn exit_task(status: i32) -> ! {
    loop {
        let _ = sys!(SYS_exit, status);
    }
}
