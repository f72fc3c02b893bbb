//! The loaded ELF files.

use std::sync::atomic::{AtomicU64, Ordering};

use bytemuck::{Pod, Zeroable};
use inspector_bounded::Bounded;
use inspector_format::note::Note;

use crate::log::clock::real_time;
use crate::log::{files, notes::note};
use crate::sys::lock::Lock;
use crate::sys::{self, Span};
use crate::threads::Thread;
use crate::world::world;

#[derive(Debug, Clone, Copy, Zeroable, Pod)]
#[repr(C)]
pub struct ProgramHeader {
    pub kind: u32,
    pub flags: u32,
    pub offset: usize,
    address: usize,
    physical_address: usize,
    file_size: usize,
    memory_size: usize,
    alignment: usize,
}

impl ProgramHeader {
    /// `bias` is what the loader adds to the file's addresses.
    pub fn span(&self, bias: usize) -> Span {
        Span::at(self.address.wrapping_add(bias), self.memory_size)
    }
}

#[derive(Debug, Clone, Copy, Default, Zeroable)]
pub struct Module {
    pub span: Span,
    /// `.eh_frame_hdr`, or nothing.
    pub frame_index: Span,
}

impl Module {
    pub fn of(headers: &[ProgramHeader], bias: usize) -> Self {
        let spans = |kind| headers.iter().filter(move |header| header.kind == kind).map(|header| header.span(bias));
        let span = spans(libc::PT_LOAD).reduce(Span::hull);
        Self {
            span: span.unwrap_or_default().paged(),
            frame_index: spans(libc::PT_GNU_EH_FRAME).next().unwrap_or_default(),
        }
    }
}

/// The program headers of the 64-bit ELF file `descriptor`.
pub fn read_headers(descriptor: i32) -> Option<Bounded<ProgramHeader, 64>> {
    let mut start = [0u8; 64];
    sys::read_at(descriptor, Span::of(&mut start), 0).ok()?;
    if !start.starts_with(b"\x7fELF\x02") {
        return None;
    }
    let offset: usize = bytemuck::pod_read_unaligned(&start[32..40]);
    let count = usize::from(u16::from_le_bytes([start[56], start[57]]));
    let mut headers = Bounded::new();
    (0..count).for_each(|_| _ = headers.push(ProgramHeader::zeroed()));
    sys::read_at(descriptor, Span::of(&mut headers), offset).ok()?;
    Some(headers)
}

#[derive(Zeroable)]
pub struct Modules {
    /// Moves when a module goes, so that what was cached about its addresses is not found again.
    generation: AtomicU64,
    loaded: Lock<Bounded<Module, 4096>>,
}

impl Modules {
    #[inline]
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Relaxed)
    }

    pub fn at(&self, address: usize) -> Option<Module> {
        self.loaded.lock().iter().find(|module| module.span.contains(address)).copied()
    }

    pub fn add(&self, module: Module, path: &[u8]) {
        self.loaded.lock().push(module);
        let stamp = real_time();
        note(Note::Module { base: module.span.start as u64, path, stamp });
    }

    pub fn unloaded(&self, span: Span) {
        let mut loaded = self.loaded.lock();
        let before = loaded.len();
        loaded.retain(|module| !span.contains(module.span.start));
        if loaded.len() != before {
            self.generation.fetch_add(0x2545_f491_4f6c_dd1d, Ordering::Relaxed);
        }
    }
}

impl Thread {
    /// The loader has mapped the start of the file `descriptor` at `span`.
    pub fn module_loaded(&mut self, span: Span, descriptor: i32) {
        if world().modules.at(span.start).is_none()
            && let Some(headers) = read_headers(descriptor)
        {
            let bias = span.start.wrapping_sub(Module::of(&headers, 0).span.start);
            world().modules.add(Module::of(&headers, bias), files::path_of(descriptor).as_bytes());
        }
    }
}
