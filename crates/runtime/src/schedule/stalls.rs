//! Breaks in on a thread that keeps the others from their turns, since it may be waiting for one of them.

use inspector_bounded::Bounded;
use inspector_format::note::Irregularity;

use super::{patience, rota, takes_turns};
use crate::code::spin;
use crate::sys;
use crate::sys::context::{Context, Register};
use crate::threads::Thread;

/// So many ticks must find the thread in a state that it has been in before.
const REPEATS: u32 = 8;
/// Threads that all compute are most likely at work, so they get this many times as long.
const ALL_BUSY: u64 = 10;

/// What the ticks have seen since the thread last synchronised.
#[derive(Default)]
pub struct Watch {
    /// Its CPU time at the first tick, and at the last that found nobody waiting.
    since: Option<[u64; 2]>,
    states: Bounded<u64, 32>,
    repeats: u32,
}

impl Watch {
    #[inline]
    pub fn reset(&mut self) {
        self.since = None;
    }
}

impl Thread {
    pub fn tick_in_turns(&mut self, context: &Context, in_program: bool) {
        if !takes_turns() || !in_program || self.sync.in_call() {
            return;
        }
        let now = sys::read_clock(libc::CLOCK_THREAD_CPUTIME_ID).unwrap_or(0);
        let Some([started, mut unhindering]) = self.turn.stall.since else {
            return self.turn.stall = Watch { since: Some([now; 2]), ..Watch::default() };
        };
        let (hinders, has_company, hurries) = {
            let rota = rota();
            (rota.has_rivals() || rota.has_knockers(), rota.has_other_runners(), rota.hurries)
        };
        if !hinders {
            unhindering = now;
        }
        self.turn.stall.since = Some([started, unhindering]);
        let spins = self.goes_round_in_circles(context);
        let cause = match () {
            _ if !hinders && !has_company => return,
            _ if spins => Some(Irregularity::Spin),
            _ if hurries => None,
            _ if now - unhindering > patience() || now - started > ALL_BUSY * patience() => Some(Irregularity::LongRun),
            _ => return,
        };
        cause.inspect(|&cause| self.report_here(cause));
        if spins || hurries && spin::is_waiting(self, false) {
            rota().pace.end_credit();
        }
        self.take_turn();
        self.run_in_parallel(0);
    }

    fn goes_round_in_circles(&mut self, context: &Context) -> bool {
        let mut frame = [0usize; 128];
        let _ = self.read_bytes(self.position.stack_floor & !7, bytemuck::cast_slice_mut(&mut frame));
        let words = context.general_registers().into_iter().chain([context[Register::Rip]]).chain(frame);
        let vectors = context.vector_registers().iter().map(|&byte| usize::from(byte));
        let mix = |hash: u64, word: usize| (hash.rotate_left(23) ^ word as u64).wrapping_mul(sys::HASH_FACTOR);
        let (state, watch) = (words.chain(vectors).fold(0, mix), &mut self.turn.stall);
        if watch.states.contains(&state) {
            watch.repeats += 1;
        } else if !watch.states.push(state) {
            (watch.states, watch.repeats) = Default::default();
        }
        watch.repeats >= REPEATS
    }
}
