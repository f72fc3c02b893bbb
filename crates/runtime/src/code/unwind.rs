//! Finds the callers of the place where the program is, with a cache of how to leave each frame.

use std::sync::atomic::{AtomicU64, Ordering};

use bytemuck::Zeroable;
use gimli::{CfaRule, EhFrame, RegisterRule, UnwindContext, UnwindSection, UnwindTableRow, X86_64};
use inspector_bounded::Bounded;
use inspector_format::SiteId;
use inspector_format::note::Frames;

use crate::entry::Position;
use crate::log::sites::site;
use crate::sys::{self, Span};
use crate::threads::Thread;
use crate::world::{layout, world};

const CACHE_BITS: u32 = 14;
const MOST_STEPS: usize = 24;

/// Each entry is part of a hash above a [`Rule`].
#[derive(Zeroable)]
pub struct RuleCache([AtomicU64; 1 << CACHE_BITS]);

/// How to find a frame's caller, in 32 bits: whether the frame is based on `rbp`, how many words below its end `rbp` is
/// saved (0 if it is not), and its size in words (0 if there is no caller to find).
#[derive(Clone, Copy)]
struct Rule(u32);

impl Rule {
    const LAST: Self = Self(0);

    fn new(from_frame: bool, saved_words: i64, size_words: i64) -> Option<Self> {
        let fits = (0..128).contains(&saved_words) && (1..1 << 24).contains(&size_words);
        fits.then(|| Self(u32::from(from_frame) | (saved_words as u32) << 1 | (size_words as u32) << 8))
    }

    fn is_from_frame(self) -> bool {
        self.0 & 1 != 0
    }

    fn saved_frame(self) -> usize {
        (self.0 >> 1 & 127) as usize * 8
    }

    fn size(self) -> usize {
        (self.0 >> 8) as usize * 8
    }
}

/// A walk up the stack, and all that it depended on. Checking that again is much cheaper than walking.
#[derive(Zeroable)]
pub struct Walk {
    instruction: usize,
    stack: usize,
    frame: usize,
    generation: u64,
    site: SiteId,
    uses_frame: bool,
    /// The address and value of each word that was read.
    words: Bounded<[usize; 2], { 2 * MOST_STEPS }>,
}

struct OnStack;

impl gimli::UnwindContextStorage<usize> for OnStack {
    type Rules = [(gimli::Register, RegisterRule<usize>); 32];
    type Stack = [UnwindTableRow<usize, Self>; 4];
}

impl Thread {
    /// The call stack at the thread's position. Of a series of glibc's frames, only the outermost is kept.
    #[inline]
    pub fn call_site(&mut self) -> SiteId {
        let Position { instruction, stack, frame, .. } = self.position;
        let place = (instruction ^ instruction >> 6 ^ stack >> 4) % self.walks.len();
        let (walk, generation) = (&self.walks[place], world().modules.generation());
        let is_same = (walk.instruction, walk.stack, walk.generation) == (instruction, stack, generation)
            && (!walk.uses_frame || walk.frame == frame)
            && self.stack.contains(stack)
            && walk.words.iter().all(|&[address, value]| self.memory.peek(address) == value);
        if !is_same {
            self.walks[place] = Walk { instruction, stack, frame, generation, ..Walk::zeroed() };
            self.walks[place].site = self.walk_stack(place);
        }
        self.walks[place].site
    }

    fn walk_stack(&mut self, place: usize) -> SiteId {
        let host = &layout().host;
        let position = self.position;
        let (mut instruction, mut stack, mut frame) = (position.instruction, position.stack, position.frame);
        let (mut frames, mut in_libc, mut frame_at) = (Frames::default(), None, 0);
        let readable = if self.stack.contains(stack) { Span::new(stack, self.stack.end) } else { Span::default() };
        for _ in 0..MOST_STEPS {
            if host.libc.contains(instruction) {
                in_libc = Some(instruction);
            } else if !host.library.contains(instruction) {
                let has_room = in_libc.take().is_none_or(|outermost| frames.push(outermost as u64));
                if !has_room || !frames.push(instruction as u64) {
                    break;
                }
            }
            let rule = self.rule(instruction);
            if rule.is_from_frame() && frame_at == 0 {
                self.walks[place].uses_frame = true;
            } else if rule.is_from_frame() {
                self.walks[place].words.push([frame_at, frame]);
            }
            let end = if rule.is_from_frame() { frame } else { stack }.wrapping_add(rule.size());
            let used = Span::new(end.wrapping_sub(rule.saved_frame().max(8)), end);
            if rule.size() == 0 || end <= stack || !end.is_multiple_of(8) || !readable.covers(used) || used.is_empty() {
                break;
            }
            if rule.saved_frame() != 0 {
                frame_at = end - rule.saved_frame();
                frame = self.memory.peek(frame_at);
            }
            let caller = self.memory.peek(end - 8);
            self.walks[place].words.push([end - 8, caller]);
            (instruction, stack) = (caller.wrapping_sub(1), end);
        }
        if frames.as_slice().is_empty() {
            frames.push(in_libc.unwrap_or(position.instruction) as u64);
        }
        site(&frames)
    }

    /// How far above the stack pointer the frame at `instruction` ends, if that is fixed.
    pub fn frame_size(&mut self, instruction: usize) -> Option<usize> {
        Some(self.rule(instruction)).filter(|rule| !rule.is_from_frame() && rule.size() != 0).map(Rule::size)
    }

    #[inline]
    fn rule(&mut self, instruction: usize) -> Rule {
        let hash = (instruction as u64 ^ world().modules.generation()).wrapping_mul(sys::HASH_FACTOR);
        let entry = &world().rules.0[(hash >> (64 - CACHE_BITS)) as usize];
        let tag = (hash << CACHE_BITS) >> 32 | 1;
        let cached = entry.load(Ordering::Relaxed);
        if cached >> 32 == tag {
            return Rule(cached as u32);
        }
        let rule = self.look_up_rule(instruction).unwrap_or(Rule::LAST);
        entry.store(tag << 32 | u64::from(rule.0), Ordering::Relaxed);
        rule
    }

    #[cold]
    fn look_up_rule(&mut self, instruction: usize) -> Option<Rule> {
        let tables = self.frame_tables(world().modules.at(instruction)?)?;
        let mut context = UnwindContext::<usize, OnStack>::new_in();
        let (frames, address) = (&tables.frames, instruction as u64);
        let function = tables.index.table()?.fde_for_address(frames, &tables.bases, address, EhFrame::cie_from_offset);
        let row = function.ok()?.unwind_info_for_address(frames, &tables.bases, &mut context, address).ok()?;
        let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else { return None };
        let saved = match row.register(X86_64::RBP) {
            RegisterRule::Offset(offset) => -offset / 8,
            _ => 0,
        };
        let is_plain =
            row.register(X86_64::RA) == RegisterRule::Offset(-8) && [X86_64::RSP, X86_64::RBP].contains(&register);
        Rule::new(register == X86_64::RBP, saved, offset / 8).filter(|_| is_plain)
    }
}
