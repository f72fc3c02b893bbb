//! Follows a thread's calls and returns, to know the callers of each access.

use bytemuck::Zeroable;
use inspector_bounded::Bounded;

pub const CALLERS: usize = 3;
const DEEPEST: usize = 4096;

/// The calls that an access was made under, innermost first. A 0 is unknown.
#[derive(Clone, Copy, Zeroable)]
pub struct Context {
    pub calls: [u64; CALLERS],
    pub hash: u64,
}

#[derive(Clone, Copy, Zeroable)]
struct Frame {
    /// Where the return address is.
    slot: u64,
    outer: Context,
}

#[derive(Zeroable)]
pub struct Callers {
    pub current: Context,
    frames: Bounded<Frame, DEEPEST>,
}

impl Callers {
    pub fn clear(&mut self) {
        self.current = Context::zeroed();
        self.frames.clear();
    }

    #[inline]
    pub fn call(&mut self, instruction: u64, slot: u64) {
        if self.frames.room() == 0 {
            self.frames.splice(0..DEEPEST / 2, &[]);
            self.frames[0].outer = Context::zeroed();
        }
        self.frames.push(Frame { slot, outer: self.current });
        let calls = [instruction, self.current.calls[0], self.current.calls[1]];
        let mix = |hash: u64, &call: &u64| (hash ^ call).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
        self.current = Context { calls, hash: calls.iter().fold(0, mix) };
    }

    /// Drops the frames at and below `slot`, which also copes with `longjmp` and exceptions. Says whether one was at it.
    #[inline]
    pub fn unwind(&mut self, slot: u64) -> bool {
        let mut is_matched = false;
        while let Some(&frame) = self.frames.last().filter(|frame| frame.slot <= slot) {
            (self.current, is_matched) = (frame.outer, frame.slot == slot);
            self.frames.pop();
        }
        is_matched
    }

    /// A return that matches no call has changed stacks, or ends a signal handler.
    #[inline]
    pub fn ret(&mut self, slot: u64) {
        if !self.unwind(slot) {
            self.current = Context::zeroed();
        }
    }
}
