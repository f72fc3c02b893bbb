//! Raises the traps of one access, and enters its write. What hooks and the kernel do to memory comes here too.

use std::sync::atomic::Ordering::Relaxed;

use super::table::Writer;
use super::{Local, local};
use crate::heap::pool::{Owner, Unit};
use crate::sys::{PAGE, Span};
use crate::world::layout;

/// `inspector_kind`.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum Kind {
    Read = 1,
    Write = 2,
    Update = 3,
}

#[derive(Clone, Copy)]
pub struct Access {
    pub span: Span,
    pub kind: Kind,
    pub instruction: usize,
    /// The instruction, or the call that is responsible for it.
    pub code: usize,
}

impl Local {
    #[inline]
    pub(super) fn writer_at(&self, code: usize) -> Writer {
        Writer::new(self.thread.load(Relaxed), code)
    }

    /// Whether this is glibc working on its own state. A plug-in that called glibc would find that half changed.
    fn is_internal(&self, Access { span, instruction, code, .. }: Access) -> bool {
        let host = &layout().host;
        let own_block = Span::at(self.state.thread_pointer.load(Relaxed) as usize, host.control_block_size);
        host.libc.contains(instruction) && [host.libc, host.loader, own_block].iter().any(|state| state.overlaps(span))
            || host.is_in_glibc(code) && Owner::Libc.span().overlaps(span)
    }

    #[inline]
    fn raise(&self, access: Access) {
        let (table, own) = (&self.shared().table, self.writer_at(access.code));
        table.each_foreign(access.span, own, |run, writer| {
            if !self.is_internal(access) && self.deliver(access, run, writer) {
                table.write(run, own);
            }
        });
    }

    #[inline]
    pub(super) fn access(&self, access: Access) {
        self.raise(access);
        if access.kind != Kind::Read {
            self.shared().table.write(access.span, self.writer_at(access.code));
        }
    }
}

#[inline]
fn in_program() -> Option<&'static Local> {
    local().filter(|local| !local.is_inside())
}

/// A hook is about to use `span` for the call at `code`.
#[inline]
pub fn touching(span: Span, kind: Kind, code: usize) {
    in_program().inspect(|local| local.access(Access { span, kind, instruction: code, code }));
}

/// Nobody has written `span` from now on.
#[inline]
pub fn forget(span: Span) {
    local().inspect(|local| local.shared().table.forget(span));
}

/// A block has been handed out, or 0.
#[inline]
pub fn allocated(block: usize) {
    if local().is_some() && block != 0 {
        forget(Span::at(block, Unit::of(block).block_size()));
    }
}

/// A free counts as a write, so that a later use by another thread names it.
#[inline]
pub fn freeing(block: usize, code: usize) {
    if let Some(local) = in_program() {
        let (span, table) = (Span::at(block, Unit::of(block).block_size()), &local.shared().table);
        local.raise(Access { span, kind: Kind::Write, instruction: code, code });
        // Most of a large block may never have been used.
        table.write(Span::at(block, span.len().min(PAGE)), local.writer_at(code));
        table.written(Span::new(block + PAGE, span.end)).for_each(|(part, _)| table.write(part, local.writer_at(code)));
    }
}

/// The contents of `from` have moved to `to`, and keep their last writers.
#[inline]
pub fn copied(from: Span, to: usize) {
    local().inspect(|local| local.shared().table.copy(from, to));
}

/// The system call at `instruction` has written `span`.
#[inline]
pub fn kernel_wrote(span: Span, instruction: usize) {
    if let Some(local) = in_program() {
        local.shared().table.write(span, local.writer_at(local.callout.code_of_syscall(instruction)));
    }
}
