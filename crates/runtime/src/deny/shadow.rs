//! The taint on bytes of memory, on files and on synchronisation objects. A table that fills up taints more, never less.

use bytemuck::Zeroable;
use inspector_bounded::Bounded;
use inspector_format::mask::LINE;

use super::Rules;
use crate::memory::diff::lines_in;
use crate::sys::{self, PAGE, Span};

const MOST_ENTRIES: usize = 1 << 20;
const MOST_BITMAPS: usize = 1 << 16;

/// Something other than memory through which taint, or news of it, passes.
#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
pub struct Token(u64);

impl Token {
    pub const NONE: Self = Self(0);

    pub fn object(address: u64) -> Self {
        Self(address << 2 | 1)
    }

    pub fn thread(number: u64) -> Self {
        Self(number << 2 | 2)
    }

    pub fn file(device: u64, inode: u64) -> Self {
        Self((device.rotate_left(40) ^ inode) << 2 | 3)
    }
}

#[derive(Clone, Copy, Zeroable)]
pub struct Entry {
    key: u64,
    /// For a page, one more than the index of the bitmap of its tainted bytes, or 0 if all are.
    bitmap: u32,
    pub taint: Rules,
    /// For a page, the taint of threads that could write it. For a token, the taint that its releasers knew of.
    pub nearby: Rules,
    /// A tainted thread may go on writing the page unseen.
    is_loose: bool,
}

/// Entries are never removed.
#[derive(Zeroable)]
struct Table {
    entries: Bounded<Entry, MOST_ENTRIES>,
    /// One more than an index into `entries`, or 0.
    places: [u32; 2 * MOST_ENTRIES],
    /// What found no room, and so lies on every key.
    spilt: Rules,
}

impl Table {
    fn place(&self, key: u64) -> usize {
        let start = (key.wrapping_mul(sys::HASH_FACTOR) >> 32) as usize;
        let is_due = |&place: &usize| {
            self.places[place].checked_sub(1).is_none_or(|index| self.entries[index as usize].key == key)
        };
        (start..).map(|place| place % self.places.len()).find(is_due).unwrap_or(0)
    }

    fn index(&self, key: u64) -> Option<usize> {
        (self.places[self.place(key)] as usize).checked_sub(1)
    }

    /// The entry that is to take `rules`.
    fn make(&mut self, key: u64, rules: Rules) -> Option<&mut Entry> {
        let place = self.place(key);
        if self.places[place] == 0 {
            if !self.entries.push(Entry { key, ..Entry::zeroed() }) {
                self.spilt |= rules;
                return None;
            }
            self.places[place] = self.entries.len() as u32;
        }
        self.entries.get_mut(self.places[place] as usize - 1)
    }

    /// The index of each entry for a page of `span`, by the shorter way.
    fn pages_in(&self, span: Span) -> impl Iterator<Item = usize> {
        let (span, is_wide) = (span.paged(), span.len() / PAGE > self.entries.len());
        let by_entry = (0..if is_wide { self.entries.len() } else { 0 })
            .filter(move |&index| span.contains(self.entries[index].key as usize));
        by_entry.chain(if is_wide { Span::default() } else { span }.pages().filter_map(|page| self.index(page as u64)))
    }
}

#[derive(Zeroable)]
pub struct Shadow {
    pages: Table,
    tokens: Table,
    bitmaps: Bounded<[u64; LINE], MOST_BITMAPS>,
    /// Moves when a page gets a taint that it lacked.
    pub generation: u64,
}

impl Shadow {
    pub fn token(&self, token: Token) -> Entry {
        let entry = self.tokens.index(token.0).map_or(Entry::zeroed(), |index| self.tokens.entries[index]);
        Entry { taint: entry.taint | self.tokens.spilt, nearby: entry.nearby | self.tokens.spilt, ..entry }
    }

    pub fn add_to_token(&mut self, token: Token, taint: Rules, nearby: Rules) {
        if taint | nearby != 0
            && token != Token::NONE
            && let Some(entry) = self.tokens.make(token.0, taint | nearby)
        {
            (entry.taint, entry.nearby) = (entry.taint | taint, entry.nearby | nearby);
        }
    }

    pub fn clear_token(&mut self, token: Token) {
        if let Some(index) = self.tokens.index(token.0) {
            self.tokens.entries[index] = Entry { key: token.0, ..Entry::zeroed() };
        }
    }

    /// The taint on `span`, and if `unsettled` that of the threads that could write its pages.
    pub fn on_bytes(&self, span: Span, unsettled: bool) -> Rules {
        let taint = |entry: Entry| {
            let bitmap = (entry.bitmap as usize).checked_sub(1).map(|index| &self.bitmaps[index]);
            let is_hit = bitmap
                .is_none_or(|bitmap| lines_in(span, entry.key as usize).any(|(line, bits)| bitmap[line] & bits != 0));
            (if is_hit { entry.taint } else { 0 }) | if unsettled { entry.nearby } else { 0 }
        };
        self.pages.pages_in(span).fold(self.pages.spilt, |all, index| all | taint(self.pages.entries[index]))
    }

    pub fn mark_lines(&mut self, page: usize, lines: impl Iterator<Item = (usize, u64)>, taint: Rules) {
        let Some(entry) = self.pages.make(page as u64, taint) else { return self.generation += 1 };
        if entry.taint == 0 && entry.bitmap == 0 && self.bitmaps.push([0; LINE]) {
            entry.bitmap = self.bitmaps.len() as u32;
        }
        self.generation += u64::from(taint & !entry.taint != 0);
        entry.taint |= taint;
        if let Some(bitmap) = (entry.bitmap as usize).checked_sub(1).map(|index| &mut self.bitmaps[index]) {
            lines.for_each(|(line, bits)| bitmap[line] |= bits);
        }
    }

    pub fn mark(&mut self, span: Span, taint: Rules) {
        for page in span.pages() {
            match self.pages.make(page as u64, taint) {
                None => return self.generation += 1,
                // A page that is tainted all over needs no bitmap.
                Some(entry) if entry.bitmap == 0 && span.covers(Span::at(page, PAGE)) => {
                    self.generation += u64::from(taint & !entry.taint != 0);
                    entry.taint |= taint;
                }
                Some(_) => self.mark_lines(page, lines_in(span, page), taint),
            }
        }
    }

    /// A tainted thread can write `span`, and if `is_loose` nobody will see which bytes.
    pub fn mark_writable(&mut self, span: Span, taint: Rules, is_loose: bool) {
        if is_loose {
            self.mark(span, taint);
        }
        for page in span.pages() {
            let Some(entry) = self.pages.make(page as u64, taint) else { return self.generation += 1 };
            self.generation += u64::from(taint & !entry.nearby != 0);
            entry.nearby |= taint;
            entry.is_loose |= is_loose;
        }
    }

    pub fn clear_lines(&mut self, page: usize, lines: impl Iterator<Item = (usize, u64)>) {
        let Some(entry) = self.pages.index(page as u64).map(|index| &mut self.pages.entries[index]) else { return };
        if entry.taint == 0 || entry.is_loose {
            return;
        }
        if entry.bitmap == 0 && self.bitmaps.push([u64::MAX; LINE]) {
            entry.bitmap = self.bitmaps.len() as u32;
        }
        if let Some(bitmap) = (entry.bitmap as usize).checked_sub(1).map(|index| &mut self.bitmaps[index]) {
            lines.for_each(|(line, bits)| bitmap[line] &= !bits);
            if bitmap.iter().all(|&bits| bits == 0) {
                entry.taint = 0;
            }
        }
    }

    /// `span` has new contents. If it `is_sealed` too, no thread can write its pages unseen any more.
    pub fn clear(&mut self, span: Span, is_sealed: bool) {
        let is_wide = span.len() / PAGE > self.pages.entries.len();
        for step in 0..if is_wide { self.pages.entries.len() } else { span.pages().count() } {
            let index = if is_wide { Some(step) } else { self.pages.index((span.paged().start + step * PAGE) as u64) };
            let Some(entry) = index.map(|index| &mut self.pages.entries[index]) else { continue };
            let page = Span::at(entry.key as usize, PAGE);
            if span.covers(page) && is_sealed {
                (entry.nearby, entry.is_loose) = (0, false);
            }
            if span.covers(page) && entry.bitmap == 0 && !entry.is_loose {
                entry.taint = 0;
            } else if span.overlaps(page) {
                self.clear_lines(page.start, lines_in(span, page.start));
            }
        }
    }
}
