//! Which bytes threads synchronise through, so that a plain store to them releases and a plain load acquires.

use std::ops::Range;

use inspector_format::PAGE_SIZE;
use inspector_format::mask::LINE;
use inspector_format::sync_op::SyncOp;
use inspector_graph::Graph;
use rustc_hash::FxHashMap;

use crate::bytes::{LINE_BYTES, extent, line_index, lines_in, page_of, pages_of};

/// Beyond this many lines of flags, conflicts are data.
const MOST_FLAG_LINES: usize = 1 << 16;

/// Bytes of one line.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Marked {
    /// Atomic objects.
    pub atomic: u64,
    /// What may be a flag.
    pub flag: u64,
}

/// What one pass finds out too late, for the next to know from its start. By the address of a line.
#[derive(Debug, Clone, Default)]
pub struct Lessons {
    lines: FxHashMap<u64, Lesson>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Lesson {
    marked: Marked,
    /// Flags that a loop waits on.
    awaited: u64,
    /// What two threads assign at once is no flag unless it is awaited, and what they add to never is.
    assigned: u64,
    accumulated: u64,
}

impl Lesson {
    fn marked(self) -> Marked {
        Marked { flag: self.marked.flag & !(self.accumulated | self.assigned & !self.awaited), ..self.marked }
    }
}

impl Lessons {
    /// What is known before the first pass: futexes are atomic objects.
    pub fn new(graph: &Graph) -> Self {
        let mut lessons = Self::default();
        let calls = graph.nodes().iter().filter_map(|node| node.call);
        for call in calls.filter(|call| matches!(call.op, SyncOp::FutexWait | SyncOp::FutexWake)) {
            let bytes = extent(call.object, 4);
            lines_in(&bytes, page_of(bytes.start)).for_each(|(line, bits)| lessons.atomic(line, bits));
        }
        lessons
    }

    pub fn atomic(&mut self, line: u64, bits: u64) {
        self.lines.entry(line).or_default().marked.atomic |= bits;
    }

    pub fn flag(&mut self, line: u64, bits: u64, is_awaited: bool) {
        if let Some(lesson) = self.lesson(line) {
            lesson.marked.flag |= bits;
            lesson.awaited |= if is_awaited { bits } else { 0 };
        }
    }

    pub fn no_flag(&mut self, line: u64, bits: u64, accumulates: bool) {
        if let Some(lesson) = self.lesson(line) {
            *(if accumulates { &mut lesson.accumulated } else { &mut lesson.assigned }) |= bits;
        }
    }

    fn lesson(&mut self, line: u64) -> Option<&mut Lesson> {
        if self.lines.len() < MOST_FLAG_LINES {
            Some(self.lines.entry(line).or_default())
        } else {
            self.lines.get_mut(&line)
        }
    }

    fn marked(&self, line: u64) -> Marked {
        self.lines.get(&line).map(|lesson| lesson.marked()).unwrap_or_default()
    }

    pub fn is_flag(&self, address: u64) -> bool {
        self.marked(address - address % LINE_BYTES).flag >> (address % LINE_BYTES) & 1 != 0
    }

    pub fn is_awaited(&self, address: u64) -> bool {
        self.lines
            .get(&(address - address % LINE_BYTES))
            .is_some_and(|it| it.awaited >> (address % LINE_BYTES) & 1 != 0)
    }

    /// Whether a pass would go otherwise than with `earlier`, which these grew from.
    pub fn add_to(&self, earlier: &Self) -> bool {
        self.lines.iter().any(|(&line, lesson)| lesson.marked() != earlier.marked(line))
    }
}

pub struct Marks<'a> {
    pages: FxHashMap<u64, Box<[Marked; LINE]>>,
    lessons: &'a Lessons,
}

impl<'a> Marks<'a> {
    pub fn new(lessons: &'a Lessons) -> Self {
        let mut marks = Self { pages: FxHashMap::default(), lessons };
        let marked = lessons.lines.iter().map(|(&line, lesson)| (line, lesson.marked()));
        marked.filter(|(_, marked)| *marked != Marked::default()).for_each(|(line, marked)| *marks.line(line) = marked);
        marks
    }

    #[inline]
    pub fn page(&self, page: u64) -> Option<&[Marked; LINE]> {
        self.pages.get(&page).map(|page| &**page)
    }

    #[inline]
    pub fn line(&mut self, line: u64) -> &mut Marked {
        &mut self.pages.entry(page_of(line)).or_insert_with(|| Box::new([Marked::default(); LINE]))[line_index(line)]
    }

    /// `bytes` hold a new object.
    pub fn renew(&mut self, bytes: &Range<u64>) {
        let lessons = self.lessons;
        let renew = |page: u64, lines: &mut [Marked; LINE]| {
            for (line, bits) in lines_in(bytes, page) {
                let marked = &mut lines[line_index(line)];
                if (marked.atomic | marked.flag) & bits != 0 {
                    let kept = lessons.marked(line);
                    (marked.atomic, marked.flag) =
                        (marked.atomic & !bits | kept.atomic, marked.flag & !bits | kept.flag);
                }
            }
        };
        if (bytes.end - bytes.start) / PAGE_SIZE > self.pages.len() as u64 {
            return self.pages.iter_mut().for_each(|(&page, lines)| renew(page, lines));
        }
        for page in pages_of(bytes) {
            self.pages.get_mut(&page).into_iter().for_each(|lines| renew(page, lines));
        }
    }
}
