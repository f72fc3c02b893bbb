//! Logs the accesses of a batch, an event for each page and site, and empties the shadow.

use bytemuck::Zeroable;
use inspector_format::event::{Access, Event};
use inspector_format::mask::MaskBuilder;
use safe_arch::{cmp_eq_mask_i16_m128i, m128i, move_mask_i8_m128i, pack_i16_to_i8_m128i, set_splat_i16_m128i};

use super::{Entry, LINES, MIXED, NOBODY, Shadow, Site, UNWANTED, frames};
use crate::Output;
use crate::cache::PAGE;
use crate::callers::Context;

/// The bytes of a line that have one site.
#[derive(Clone, Copy, Zeroable)]
pub struct Piece {
    /// One more than the index of the site's next piece, or 0.
    next: u16,
    line: u8,
    bits: u64,
}

/// A bit for each of `sites` that is `site`.
#[inline(always)]
fn lanes_with(sites: &[u16; 64], site: u16) -> u64 {
    let compare = |sites| cmp_eq_mask_i16_m128i(sites, set_splat_i16_m128i(site as i16));
    let gather = |[low, high]: [m128i; 2]| move_mask_i8_m128i(pack_i16_to_i8_m128i(compare(low), compare(high)));
    let quarters: [[m128i; 2]; 4] = bytemuck::cast(*sites);
    quarters.into_iter().rfold(0, |bits, quarter| bits << 16 | gather(quarter) as u64)
}

impl Shadow {
    #[inline]
    pub fn close_batch(&mut self, output: &mut impl Output) {
        if !self.used.is_empty() || !self.sites.is_empty() {
            self.log_batch(output);
        }
    }

    fn log_batch(&mut self, output: &mut impl Output) {
        output.open_batch();
        for index in 0..self.sites.len() {
            self.recent[self.sites[index].place as usize].retire(&mut self.sites);
        }
        let mut is_empty = true;
        for index in 0..self.used.len() {
            let entry = std::mem::replace(&mut self.table[self.used[index] as usize], Entry::zeroed());
            self.near[usize::from(entry.key & 2 != 0)][Self::near_place(entry.key)] = Entry::zeroed();
            if entry.page != UNWANTED {
                self.log_page(entry, output);
                is_empty = false;
            }
        }
        // The time of a batch is that of draining. Readers know it by the accesses before it.
        if !is_empty {
            output.close_batch();
        }
        self.used.clear();
        self.sites.clear();
    }

    /// Cuts the page into pieces, and chains those of each site in the order of their lines.
    fn cut_page(&mut self, page: usize) {
        let page = &mut self.pages[page];
        self.pieces.clear();
        self.page_sites.clear();
        let mut lines = !lanes_with(&page.owners, NOBODY);
        while let Some(line) = lines.checked_ilog2().map(|line| line as usize) {
            lines ^= 1 << line;
            let (mut left, sites) = (std::mem::take(&mut page.present[line]), &page.sites[line]);
            while left != 0 {
                let (mut site, mut bits) = (page.owners[line], left);
                if site == MIXED {
                    site = sites.0[left.trailing_zeros() as usize];
                    bits &= lanes_with(&sites.0, site);
                }
                let next = std::mem::replace(&mut self.first_pieces[usize::from(site)], self.pieces.len() as u16 + 1);
                if next == 0 {
                    self.page_sites.push(site);
                }
                self.pieces.push(Piece { next, line: line as u8, bits });
                left &= !bits;
            }
        }
        page.owners = [NOBODY; LINES];
        self.page_sites.sort_unstable();
    }

    fn log_page(&mut self, Entry { key, page, .. }: Entry, output: &mut impl Output) {
        self.cut_page(page);
        let (address, access) = (key & !(PAGE as u64 - 1), if key & 2 != 0 { Access::Write } else { Access::Read });
        let mut mask = MaskBuilder::new();
        for &number in self.page_sites.iter() {
            let site = &mut self.sites[usize::from(number) - 1];
            if site.id == 0 {
                site.id = output.site(&frames(site.instruction, &Context { calls: site.calls, hash: 0 }));
            }
            mask.clear();
            let mut next = std::mem::take(&mut self.first_pieces[usize::from(number)]);
            while let Some(piece) = self.pieces.get(usize::from(next).wrapping_sub(1)) {
                mask.push(piece.line.into(), piece.bits);
                next = piece.next;
            }
            let Site { id, first, last, .. } = *site;
            output.push(Event::Accessed { address, access, site: id, first, last, bytes: mask.mask() });
        }
    }
}
