//! The switch from the isolated memory model to the shared one, which happens at most once.

use std::sync::atomic::Ordering;

use inspector_format::note::{MemoryModel, Note, SwitchReason};

use crate::log::notes::note;
use crate::schedule;
use crate::threads::Thread;
use crate::world::{layout, world};

impl Thread {
    /// Leaves isolation if the run has.
    pub fn follow_model(&mut self) {
        if !self.follows_shared && world().shared.load(Ordering::SeqCst) {
            self.follows_shared = true;
            self.commit();
            self.seal_all();
            self.stop_isolating();
            self.lift_all_breakpoints();
            if !schedule::is_on() {
                self.ticks.stop();
            }
        }
    }

    /// The program is about to synchronise in a way that isolation breaks, which matters if it has company.
    pub fn leave_isolation(&mut self, reason: SwitchReason) {
        if world().threads.live() > 1 {
            self.switch_model(reason);
        }
    }

    pub fn switch_model(&mut self, reason: SwitchReason) {
        let applies = layout().settings.memory == MemoryModel::Auto || schedule::is_on();
        let is_settled =
            || world().shared.load(Ordering::SeqCst) || !applies && world().switch_noted.load(Ordering::SeqCst);
        if !is_settled() {
            self.take_turn();
            let lead = self.lead();
            if !is_settled() {
                let (site, stamp) = (self.call_site(), self.log.clock.now());
                note(Note::Switch { reason, applied: applies, thread: self.number, site, stamp });
                world().switch_noted.store(true, Ordering::SeqCst);
                if schedule::is_on() {
                    schedule::serialise();
                    self.stop_isolating();
                }
                self.holding_all(lead, |_| world().shared.store(applies, Ordering::SeqCst));
            }
        }
        self.answer_handshake();
    }
}
