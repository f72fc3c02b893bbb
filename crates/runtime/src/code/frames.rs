//! Reads a module's unwind tables where they are loaded.

use gimli::{BaseAddresses, EhFrame, EhFrameHdr, EndianSlice, LittleEndian, ParsedEhFrameHdr, UnwindSection};

use super::modules::Module;
use crate::sys::{Span, raw};
use crate::threads::Thread;

pub type Reader = EndianSlice<'static, LittleEndian>;

pub struct FrameTables {
    pub bases: BaseAddresses,
    pub index: ParsedEhFrameHdr<Reader>,
    pub frames: EhFrame<Reader>,
}

impl FrameTables {
    /// Passes `visit` the extent of each function. It fails if the tables cannot be read, or `visit` does.
    pub fn each_function(&self, mut visit: impl FnMut(Span) -> Option<()>) -> Option<()> {
        let table = self.index.table()?;
        let mut entries = table.iter(&self.bases);
        while let Some((_, entry)) = entries.next().ok()? {
            let offset = table.pointer_to_offset(entry).ok()?;
            let function = self.frames.fde_from_offset(&self.bases, offset, EhFrame::cie_from_offset).ok()?;
            visit(Span::at(function.initial_address() as usize, function.len() as usize))?;
        }
        Some(())
    }
}

impl Thread {
    /// The bytes from `address` to the end of its region.
    pub fn rest_of_region(&mut self, address: usize) -> Option<&'static [u8]> {
        let span = Span::new(address, self.region_at(address)?.span.end);
        self.reach(span, libc::PROT_READ).ok().map(|start| raw::bytes(Span::at(start, span.len())))
    }

    pub(super) fn frame_tables(&mut self, module: Module) -> Option<FrameTables> {
        let start = module.frame_index.start;
        let bases = BaseAddresses::default().set_eh_frame_hdr(start as u64);
        let index = EhFrameHdr::new(self.rest_of_region(start)?, LittleEndian).parse(&bases, 8).ok()?;
        let frames = index.eh_frame_ptr().direct().ok()?;
        let bases = bases.set_eh_frame(frames);
        Some(FrameTables { bases, index, frames: EhFrame::new(self.rest_of_region(frames as usize)?, LittleEndian) })
    }
}
