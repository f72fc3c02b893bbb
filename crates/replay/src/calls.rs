//! Follows calls and returns, to know the callers of each access.
//!
//! A share of the path is replayed without knowing the calls that it starts under. Those are filled in afterwards.

use rustc_hash::FxHashMap;

pub const CALLERS: usize = 3;
/// How many frames a return may pass over, and how many are kept from one share to the next.
const MOST_SKIPPED: usize = 64;
const DEEPEST: usize = 4096;

/// An index among a share's contexts.
pub type ContextId = u32;

const UNKNOWN: ContextId = 0;

#[derive(Clone, Copy)]
enum Context {
    Unknown,
    /// The calls that the share started under, less so many.
    Inherited {
        returns: usize,
    },
    Call {
        instruction: u64,
        outer: ContextId,
    },
}

#[derive(Clone, Copy)]
pub struct Frame {
    instruction: u64,
    returns_to: u64,
    outer: ContextId,
    had_frame_pointer: bool,
}

pub struct Calls {
    pub current: ContextId,
    /// Whether `rbp` points into the stack.
    pub has_frame_pointer: bool,
    contexts: Vec<Context>,
    known: FxHashMap<(u64, ContextId), ContextId>,
    frames: Vec<Frame>,
    /// Where the inherited frames have returned to.
    returns: Vec<u64>,
    is_lost: bool,
}

impl Default for Calls {
    fn default() -> Self {
        Self {
            current: 1,
            has_frame_pointer: false,
            contexts: vec![Context::Unknown, Context::Inherited { returns: 0 }],
            known: FxHashMap::default(),
            frames: Vec::new(),
            returns: Vec::new(),
            is_lost: false,
        }
    }
}

impl Calls {
    #[inline]
    pub fn call(&mut self, instruction: u64, returns_to: u64) {
        let outer = self.current;
        self.frames.push(Frame { instruction, returns_to, outer, had_frame_pointer: self.has_frame_pointer });
        self.current = *self.known.entry((instruction, outer)).or_insert_with(|| {
            self.contexts.push(Context::Call { instruction, outer });
            self.contexts.len() as ContextId - 1
        });
    }

    pub fn expects(&self, target: u64) -> bool {
        self.frames.last().is_some_and(|frame| frame.returns_to == target)
    }

    #[inline]
    pub fn ret(&mut self, target: u64) {
        if let Some(skipped) = self.frames.iter().rev().take(MOST_SKIPPED).position(|it| it.returns_to == target) {
            let depth = self.frames.len() - 1 - skipped;
            (self.current, self.has_frame_pointer) = (self.frames[depth].outer, self.frames[depth].had_frame_pointer);
            self.frames.truncate(depth);
        } else if self.frames.is_empty() && !self.is_lost {
            self.returns.push(target);
            self.contexts.push(Context::Inherited { returns: self.returns.len() });
            self.current = self.contexts.len() as ContextId - 1;
        } else {
            self.lose();
        }
    }

    pub fn lose(&mut self) {
        (self.current, self.is_lost, self.has_frame_pointer) = (UNKNOWN, true, false);
        self.frames.clear();
    }

    /// How many of the returns fit the frames that the share started under.
    fn fitting(&self, inherited: &[Frame]) -> usize {
        inherited.iter().rev().zip(&self.returns).take_while(|&(frame, &target)| frame.returns_to == target).count()
    }

    /// Gives what finds the callers of a context, innermost first. A 0 is unknown.
    pub fn under(&self, inherited: &[Frame]) -> impl Fn(ContextId) -> [u64; CALLERS] {
        let fitting = self.fitting(inherited);
        move |context| {
            let mut context = self.contexts[context as usize];
            let mut passed = 0;
            [(); CALLERS].map(|()| match context {
                Context::Call { instruction, outer } => {
                    context = self.contexts[outer as usize];
                    instruction
                }
                Context::Inherited { returns } if returns <= fitting => {
                    passed += 1;
                    inherited.iter().rev().nth(returns + passed - 1).map_or(0, |frame| frame.instruction)
                }
                _ => 0,
            })
        }
    }

    /// Turns the frames that the share started under into those that it ends under.
    pub fn pass_on(&self, inherited: &mut Vec<Frame>) {
        let is_intact = !self.is_lost && self.fitting(inherited) == self.returns.len();
        inherited.truncate(if is_intact { inherited.len() - self.returns.len() } else { 0 });
        inherited.extend(&self.frames);
        inherited.drain(..inherited.len().saturating_sub(DEEPEST));
    }
}
