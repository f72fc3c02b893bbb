//! The accesses of one batch: for each byte, the last instruction that wrote it and the first that read it.

mod batch;

use std::mem::offset_of;

use bytemuck::Zeroable;
use inspector_bounded::Bounded;
use inspector_format::SiteId;
use inspector_format::mask::LINE;
use inspector_format::note::Frames;

use self::batch::Piece;
use crate::Output;
use crate::cache::PAGE;
use crate::callers::{CALLERS, Context};

const MOST_PAGES: usize = 16 << 10;
/// A site's number is one more than its index.
const MOST_SITES: usize = MIXED as usize - 1;
/// In place of the number of the site that owns a line.
const NOBODY: u16 = 0;
pub const MIXED: u16 = u16::MAX;
pub const RECENT: usize = 8 << 10;
pub const NEAR: usize = 16 << 10;
/// Stands in for the pages that are not to be logged.
const UNWANTED: usize = 0;
const LINES: usize = PAGE / LINE;

/// The reads or the writes of one page.
#[derive(Zeroable)]
#[repr(C, align(64))]
pub struct Page {
    /// The bytes that have been accessed, by line.
    pub present: [u64; LINES],
    /// Always 0, for routines that look at two lines at once.
    beyond: u64,
    /// Most lines have one site, and their part of `sites` stays out of the processor's caches.
    pub owners: [u16; LINES],
    /// Only for the present bytes of mixed lines.
    pub sites: [Line; LINES],
}

#[derive(Zeroable)]
#[repr(C, align(64))]
pub struct Line([u16; LINE]);

#[derive(Clone, Copy, Zeroable)]
pub struct Entry {
    /// The page's address, or 0. In the full table, 1 is added for reads and 2 for writes.
    pub key: u64,
    pub page: usize,
}

#[derive(Clone, Copy, Zeroable)]
struct Site {
    instruction: u64,
    calls: [u64; CALLERS],
    first: u64,
    /// While the site is a recent one, this is kept there.
    last: u64,
    place: u32,
    id: SiteId,
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(32))]
pub struct Recent {
    pub key: u64,
    pub last: u64,
    /// Its number, as many times as one store takes.
    pub site: [u16; 8],
}

impl Recent {
    /// Masked, a key is its own offset in the table.
    #[inline(always)]
    pub fn key(instruction: u64, callers_hash: u64) -> u64 {
        instruction.wrapping_mul(size_of::<Self>() as u64) ^ callers_hash
    }

    /// Makes the place free.
    #[inline]
    fn retire(&mut self, sites: &mut [Site]) {
        if std::mem::take(&mut self.key) != 0 {
            sites[usize::from(self.site[0]) - 1].last = self.last;
        }
    }
}

#[derive(Zeroable)]
pub struct Shadow {
    /// Rises with each listed access of this thread.
    count: u64,
    used: Bounded<u32, { MOST_PAGES - 1 }>,
    sites: Bounded<Site, MOST_SITES>,
    recent: [Recent; RECENT],
    /// Copies of the entries that were used last, for reads and for writes.
    near: [[Entry; NEAR]; 2],
    table: [Entry; 2 * MOST_PAGES],
    /// These three are of the page that is being logged.
    pieces: Bounded<Piece, PAGE>,
    page_sites: Bounded<u16, PAGE>,
    first_pieces: [u16; 1 << u16::BITS],
    pages: [Page; MOST_PAGES],
}

/// Where routines find these.
pub const COUNT: usize = offset_of!(Shadow, count);
pub const RECENT_SITES: usize = offset_of!(Shadow, recent);
pub const NEAR_READS: usize = offset_of!(Shadow, near);
pub const NEAR_WRITES: usize = NEAR_READS + size_of::<[Entry; NEAR]>();
pub const PAGES: usize = offset_of!(Shadow, pages);

pub fn frames(instruction: u64, context: &Context) -> Frames {
    let mut frames = Frames::of(instruction);
    context.calls.into_iter().take_while(|&call| call != 0).for_each(|call| _ = frames.push(call));
    frames
}

impl Shadow {
    pub fn start_thread(&mut self) {
        self.count = 0;
    }

    /// Whether the batch has a reader of these bytes already, as far as is quickly told.
    #[inline(always)]
    pub fn has_read(&self, address: u64, size: u64) -> bool {
        let (key, offset) = (address & !(PAGE as u64 - 1), address % LINE as u64);
        let near = self.near[0][Self::near_place(key)];
        let absent = !self.pages[near.page % MOST_PAGES].present[address as usize / LINE % LINES];
        (near.key == key) & (offset + size <= LINE as u64) & (u64::from((absent >> offset).trailing_zeros()) >= size)
    }

    #[inline(always)]
    pub fn add<const WRITES: bool>(
        &mut self,
        address: u64,
        size: u64,
        instruction: u64,
        context: &Context,
        output: &mut impl Output,
    ) {
        // The size of an access that lies in one line is worth knowing at compile time.
        match if address % LINE as u64 + size <= LINE as u64 { size } else { 0 } {
            8 => self.add_in_line::<WRITES, 8>(address, 8, instruction, context, output),
            4 => self.add_in_line::<WRITES, 4>(address, 4, instruction, context, output),
            2 => self.add_in_line::<WRITES, 2>(address, 2, instruction, context, output),
            1 => self.add_in_line::<WRITES, 1>(address, 1, instruction, context, output),
            _ => self.add_lines::<WRITES>(address, size, instruction, context, output),
        }
    }

    #[inline(never)]
    fn add_lines<const WRITES: bool>(
        &mut self,
        mut address: u64,
        mut size: u64,
        instruction: u64,
        context: &Context,
        output: &mut impl Output,
    ) {
        while size != 0 {
            let part = size.min(LINE as u64 - address % LINE as u64);
            self.add_in_line::<WRITES, 0>(address, part as usize, instruction, context, output);
            (address, size) = (address.wrapping_add(part), size - part);
        }
    }

    /// `SIZE` is `size`, or 0.
    #[inline(always)]
    fn add_in_line<const WRITES: bool, const SIZE: usize>(
        &mut self,
        address: u64,
        size: usize,
        instruction: u64,
        context: &Context,
        output: &mut impl Output,
    ) {
        let key = address & !(PAGE as u64 - 1);
        let mut near = self.near[usize::from(WRITES)][Self::near_place(key)];
        if near.key != key || self.sites.room() == 0 {
            near = self.find_page(key, WRITES, output);
        }
        let (line, offset) = (address as usize / LINE % LINES, address as usize % LINE);
        let (page, bits) = (&mut self.pages[near.page % MOST_PAGES], u64::MAX >> (LINE - size) << offset);
        let new = bits & !page.present[line];
        if new != 0 {
            page.present[line] |= bits;
        } else if !WRITES {
            return;
        }
        let new = if WRITES { bits } else { new };

        self.count += 1;
        let key = Recent::key(instruction, context.hash);
        let place = key as usize / size_of::<Recent>() % RECENT;
        let recent = &mut self.recent[place];
        if recent.key != key {
            recent.retire(&mut self.sites);
            (recent.key, recent.site) = (key, [self.sites.len() as u16 + 1; 8]);
            let (calls, first, place) = (context.calls, self.count, place as u32);
            self.sites.push(Site { instruction, calls, first, last: 0, place, id: 0 });
        }
        recent.last = self.count;
        let (site, owner) = (recent.site[0], &mut page.owners[line]);
        if *owner == NOBODY || *owner == site {
            return *owner = site;
        } else if *owner != MIXED {
            page.sites[line] = Line([std::mem::replace(owner, MIXED); LINE]);
        }
        let sites = &mut page.sites[line].0[offset..offset + size];
        if new != bits {
            let mut left = new >> offset;
            while left != 0 {
                sites[left.trailing_zeros() as usize] = site;
                left &= left - 1;
            }
        } else if SIZE == 0 {
            sites.fill(site);
        } else {
            sites.copy_from_slice(&[site; SIZE]);
        }
    }

    #[inline(always)]
    fn near_place(key: u64) -> usize {
        key as usize / PAGE % NEAR
    }

    /// Also makes sure that there is room for a site.
    #[inline(never)]
    fn find_page(&mut self, address: u64, writes: bool, output: &mut impl Output) -> Entry {
        let key = address + 1 + u64::from(writes);
        if self.used.room() == 0 || self.sites.room() == 0 {
            self.close_batch(output);
        }
        let mut place = (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize % self.table.len();
        while self.table[place].key != key && self.table[place].key != 0 {
            place = (place + 1) % self.table.len();
        }
        if self.table[place].key == 0 {
            self.used.push(place as u32);
            let is_wanted = output.wants(address as usize, writes);
            self.table[place] = Entry { key, page: if is_wanted { self.used.len() } else { UNWANTED } };
        }
        let near = Entry { key: address, ..self.table[place] };
        self.near[usize::from(writes)][Self::near_place(address)] = near;
        near
    }
}
