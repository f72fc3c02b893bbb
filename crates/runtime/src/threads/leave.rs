//! The end of one thread.

use std::sync::atomic::Ordering;

use inspector_format::event::{Ending, Event};

use super::Thread;
use super::handshake::notify_lead;
use super::table::state;
use crate::memory::regions::{Backing, Region};
use crate::schedule;
use crate::sys::{self, READ_WRITE, Span, raw};
use crate::world::{layout, world};

impl Thread {
    /// Publishes all that the thread did. It runs none of the program's code after this.
    pub fn log_end(&mut self, how: Ending, code: u32) {
        self.ticks.stop();
        self.end_tracing();
        self.commit();
        let site = self.call_site();
        self.release_robust_mutexes();
        if self.sync.holds_locks() && how == Ending::Exited {
            // Others' copies of its mutexes, which are now locked for good, say that they are free.
            world().disturbances.fetch_add(1, Ordering::AcqRel);
        }
        self.give_up_pages();
        self.log.settle_accounts();
        let blocked_in = layout().channel.slots[self.index].blocked_in.swap(0, Ordering::Relaxed);
        let (syscall, stamp) = (u64::from(blocked_in).checked_sub(1), self.log.clock.exchange(self.handle));
        self.log.push(Event::ThreadEnd { how, code, site, syscall, stamp });
        self.log.publish();
        layout().channel.nodes.fetch_add(self.sync.nodes(), Ordering::Relaxed);
    }

    pub fn mark_gone(&mut self) {
        self.slot.state.store(state::GONE, Ordering::SeqCst);
        notify_lead();
    }

    /// The `exit` system call.
    pub fn exit_thread(&mut self, status: i32) -> ! {
        self.commit();
        self.drain_heap_cache();
        let exit_word = self.reach(Span::at(self.exit_word, 4), READ_WRITE).ok();
        // Others may write straight to the store once they are alone, so the commit comes first.
        if world().threads.live.fetch_sub(1, Ordering::SeqCst) == 1 {
            self.exit_process(status);
        }
        if schedule::is_on() {
            self.close_what_the_token_opened();
            self.reset(self.own_block());
        }
        let stays = self.joins_pool();
        if stays {
            self.seal_all();
            // An idle worker hears of no `munmap`, and its mapping would keep the file locked and busy.
            let is_shared = |region: &Region| matches!(region.backing, Backing::SharedFile | Backing::Segment);
            world().regions.within(Span::EVERYTHING).filter(is_shared).for_each(|region| self.reset(region.span));
        }
        self.log_end(Ending::Exited, 0);
        sys::set_mask(u64::MAX);
        if self.is_main() {
            self.hand_back_signals(u64::MAX);
        }
        self.slot.state.store(if stays { state::IDLE } else { state::GONE }, Ordering::SeqCst);
        notify_lead();
        if let Some(word) = exit_word.map(raw::word) {
            word.store(0, Ordering::SeqCst);
            sys::wake_all(word);
        }
        if schedule::is_on() {
            self.leave_rota(exit_word);
        }
        if stays { self.idle() } else { self.vanish() }
    }

    /// Another thread is ending the process.
    pub fn stop_for_good(&mut self, how: Ending) -> ! {
        self.log_end(how, 0);
        sys::set_mask(u64::MAX);
        self.mark_gone();
        self.vanish()
    }

    /// The main task stays, because the workers would die with it.
    fn vanish(&self) -> ! {
        if self.is_main() {
            crate::signals::job_control::only_show_signs_of_life();
        }
        sys::exit_process(0)
    }

    /// What the kernel does for a thread that dies holding robust mutexes. It cannot here: their owner is the stub.
    fn release_robust_mutexes(&mut self) {
        const LONGEST_LIST: usize = 2048;
        let head = self.robust_list;
        let Ok([mut entry, offset, pending]) = self.read::<[usize; 3]>(head) else { return };
        self.orphan_mutex(pending, offset);
        for _ in 0..LONGEST_LIST {
            let Ok(next) = self.read::<usize>(entry & !1) else { return };
            if entry & !1 == head {
                return;
            }
            self.orphan_mutex(entry, offset);
            entry = next;
        }
    }

    fn orphan_mutex(&mut self, entry: usize, offset: usize) {
        let address = (entry & !1).wrapping_add(offset);
        let Ok(word) = self.reach(Span::at(address, 4), READ_WRITE).map(raw::word) else { return };
        let tid = self.slot.tid.load(Ordering::Relaxed);
        let orphaned = |old: u32| {
            (old & libc::FUTEX_TID_MASK == tid).then_some(old & libc::FUTEX_WAITERS | libc::FUTEX_OWNER_DIED)
        };
        if word.load(Ordering::Relaxed) & libc::FUTEX_TID_MASK == tid {
            self.log_orphaned_mutex(address);
        }
        // The kernel hands a priority-inheriting mutex over itself, when the stub exits.
        let was_ours = word.fetch_update(Ordering::SeqCst, Ordering::SeqCst, orphaned).is_ok();
        if was_ours && entry & 1 == 0 {
            sys::wake(word, 1);
        }
        if was_ours && schedule::is_on() {
            self.wake_waiters(word.as_ptr() as usize);
        }
    }
}
