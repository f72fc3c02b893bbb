//! Memory by address.
//!
//! Callers pass only addresses that the runtime has mapped and opened: the alias, its own reservation, or what
//! `Memory::reach` returned. A wrong one faults, which ends the run with a message. What lies there is plain data that
//! other processes may change at any time, so nothing here is trusted beyond its bytes.

use std::sync::atomic::AtomicU32;

use bytemuck::{Pod, Zeroable};

use super::Span;

#[inline]
pub fn load<T: Pod>(address: usize) -> T {
    // SAFETY: see the module's note. Any bytes are a valid `T`.
    unsafe { (address as *const T).read_unaligned() }
}

#[inline]
pub fn store<T: Pod>(address: usize, value: T) {
    // SAFETY: see the module's note.
    unsafe { (address as *mut T).write_unaligned(value) }
}

#[inline]
pub fn copy(from: usize, to: usize, length: usize) {
    // SAFETY: see the module's note.
    unsafe { std::ptr::copy(from as *const u8, to as *mut u8, length) }
}

#[inline]
pub fn bytes(span: Span) -> &'static [u8] {
    if span.is_empty() {
        return &[];
    }
    // SAFETY: see the module's note. Callers drop the slice before they leave the runtime.
    unsafe { std::slice::from_raw_parts(span.start as *const u8, span.len()) }
}

/// The C string at `address`, which is readable.
pub fn string_at(address: usize) -> &'static [u8] {
    bytes(Span::at(address, (address..).take_while(|&next| load::<u8>(next) != 0).count()))
}

/// The aligned word at `address`.
#[inline]
pub fn word(address: usize) -> &'static AtomicU32 {
    // SAFETY: see the module's note.
    unsafe { AtomicU32::from_ptr(address as *mut u32) }
}

/// The thread pointer: the address of glibc's control block for this thread.
pub fn thread_pointer() -> usize {
    const ARCH_GET_FS: usize = 0x1003;
    let mut pointer = 0usize;
    let _ = super::sys!(SYS_arch_prctl, ARCH_GET_FS, &raw mut pointer);
    pointer
}

pub fn set_thread_pointer(pointer: usize) {
    const ARCH_SET_FS: usize = 0x1002;
    let _ = super::sys!(SYS_arch_prctl, ARCH_SET_FS, pointer);
}

/// Hands out parts of a mapping that started as zeros and is never removed while they are in use.
pub struct Carver(Span);

impl Carver {
    /// # Safety
    /// `span` is mapped, and is used only through carvers that cut it up in the same way. If it is private, there is
    /// one carver; if it is shared, only `Sync` types are taken, and by shared reference.
    pub unsafe fn new(span: Span) -> Self {
        Self(span)
    }

    pub fn many<T: Zeroable>(&mut self, count: usize) -> &'static mut [T] {
        let start = self.0.start.next_multiple_of(align_of::<T>().max(64));
        self.0.start = start + count * size_of::<T>();
        assert!(self.0.start <= self.0.end, "the reservation is too small");
        // SAFETY: the part is aligned, in bounds and handed out once, and zeros are a valid `T`.
        unsafe { std::slice::from_raw_parts_mut(start as *mut T, count) }
    }

    pub fn one<T: Zeroable>(&mut self) -> &'static mut T {
        &mut self.many(1)[0]
    }
}
