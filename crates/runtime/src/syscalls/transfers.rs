//! Logs what a system call read and wrote, and the files that its data came from or went to.

use inspector_format::SiteId;
use inspector_format::event::{Access, Event};

use super::buffers::Use;
use crate::log::files::{OpenFile, identify};
use crate::memory::store;
use crate::sys::{READ_WRITE, Span, raw, sys};
use crate::threads::Thread;

/// The arguments that give a descriptor and, where there is one, an offset. Between two files it is pointed to.
type End = (u8, Option<u8>);

#[derive(Clone, Copy)]
pub struct Transfer {
    pub from: Option<End>,
    pub to: Option<End>,
}

impl Transfer {
    pub const NONE: Self = Self { from: None, to: None };
}

/// A file that data is flowing through.
struct Flow {
    file: OpenFile,
    offset: Option<u64>,
    is_input: bool,
    site: SiteId,
}

impl Thread {
    /// `result` is that of a call that succeeded.
    pub(super) fn log_buffers(&mut self, arguments: [usize; 6], transfer: Transfer, result: usize) {
        let is_tracked = |used: &Use| store::try_offset(used.span.start).is_some();
        let moves_data = result != 0 && (transfer.from.is_some() || transfer.to.is_some());
        if self.sync.in_call() || !moves_data && !self.buffers.uses.iter().any(is_tracked) {
            return;
        }
        let site = self.call_site();
        let is_direct = transfer.from.is_some() && transfer.to.is_some();
        let mut flow = None;
        for (end, is_input) in [(transfer.from, true), (transfer.to, false)] {
            flow = end
                .filter(|_| moves_data)
                .map(|end| self.flow(arguments, end, is_direct, result, is_input, site))
                .or(flow);
            if let Some(mut flow) = flow.take_if(|_| is_direct || self.buffers.uses.is_empty()) {
                self.log_flow(&mut flow, Span::at(0, result));
            }
        }

        let (mut left, mut message, mut messages_left) = (result, 0, result);
        for index in 0..self.buffers.uses.len() {
            let Use { mut span, need, unit, counted_at, .. } = self.buffers.uses[index];
            if counted_at != 0 && std::mem::replace(&mut message, counted_at) != counted_at {
                left = if messages_left == 0 { 0 } else { raw::load::<u32>(counted_at) as usize };
                messages_left = messages_left.saturating_sub(1);
            }
            if let Some(room) = span.len().checked_div(unit) {
                span = Span::at(span.start, room.min(left) * unit);
                left -= room.min(left);
            }
            if need & libc::PROT_WRITE != 0 {
                crate::traps::kernel_wrote(span, self.position.instruction);
            }
            match &mut flow {
                _ if span.is_empty() => {}
                Some(flow) if unit != 0 => self.log_flow(flow, span),
                _ if store::try_offset(span.start).is_none() => {}
                _ => {
                    let access = match need {
                        READ_WRITE => Access::Update,
                        libc::PROT_WRITE => Access::Write,
                        _ => Access::Read,
                    };
                    self.log.push(Event::Kernel {
                        address: span.start as u64,
                        length: span.len() as u64,
                        access,
                        site,
                    });
                }
            }
        }
    }

    fn flow(
        &mut self,
        arguments: [usize; 6],
        end: End,
        is_direct: bool,
        moved: usize,
        is_input: bool,
        site: SiteId,
    ) -> Flow {
        let descriptor = arguments[usize::from(end.0)] as i32;
        let file = identify(descriptor);
        let before = |after: usize| after.checked_sub(moved);
        let offset = match end.1.map(|index| arguments[usize::from(index)]) {
            _ if !file.is_regular() => None,
            Some(pointer) if is_direct && pointer != 0 => self.read(pointer).ok().and_then(before),
            Some(offset) if !is_direct && offset != usize::MAX => Some(offset),
            _ => sys!(SYS_lseek, descriptor, 0, libc::SEEK_CUR).ok().and_then(before),
        };
        Flow { file, offset: offset.map(|offset| offset as u64), is_input, site }
    }

    fn log_flow(&mut self, flow: &mut Flow, span: Span) {
        // An output bears the time at which its call began, so that it comes before the input that receives it.
        let stamp = if flow.is_input { self.log.clock.now() } else { self.log.clock.at(self.buffers.started) };
        let (file, offset, site) = (flow.file.id(), flow.offset, flow.site);
        let (address, length) = (span.start as u64, span.len() as u64);
        self.log.push(match flow.is_input {
            true => Event::Input { file, offset, address, length, site, stamp },
            false => Event::Output { file, offset, address, length, site, stamp },
        });
        flow.offset = offset.map(|offset| offset + length);
    }
}
