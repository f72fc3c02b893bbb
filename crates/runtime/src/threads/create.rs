//! Turns glibc's `clone` of a thread into a stub and a worker.

use std::sync::atomic::Ordering;

use bytemuck::Zeroable;
use inspector_format::event::{Cost, Event};
use inspector_format::note::SwitchReason;
use inspector_format::sync_op::SyncOp;
use inspector_format::{SiteId, Stamp};

use super::table::state;
use super::{Thread, pool, stub};
use crate::log::sites::site_at;
use crate::memory::regions::Tracking;
use crate::memory::store;
use crate::signals::{self, KICK_BIT};
use crate::sync::Call;
use crate::sys::context::{AlternateStack, Context, Register, SavedContext};
use crate::sys::{self, Errno, PAGE, Span, SysResult, gate, raw};
use crate::world::{layout, world};
use crate::{entry, schedule};

/// What the program asked `pthread_create` for.
#[derive(Clone, Copy)]
pub struct Creation {
    pub site: SiteId,
    pub routine: usize,
    pub stack_size: usize,
    /// The thread is to run with its creator's signal mask.
    pub inherits_mask: bool,
}

/// What a new thread starts with, besides its registers.
#[derive(Clone, Copy, Zeroable)]
pub struct Start {
    number: u32,
    routine: SiteId,
    created: Stamp,
    thread_pointer: usize,
    exit_word: usize,
    stack: Span,
    mask: u64,
    stub_mask: u64,
    mask_is_transient: bool,
}

impl Thread {
    pub fn create_thread(&mut self, context: &Context, arguments: [usize; 6]) -> SysResult {
        // glibc's own threads fill the program's requests and buffers under locks that no hook sees.
        if self.creation.is_none() {
            self.switch_model(SwitchReason::HelperThread);
        }
        let started = sys::cycles();
        let threads = &world().threads;
        let index = threads.claim(pool::is_usable()).ok_or(Errno(libc::EAGAIN))?;
        let number = threads.next_number();
        let creation = self.creation.take();
        let site = creation.map_or_else(|| self.call_site(), |creation| creation.site);
        let call = Call { op: SyncOp::Create, object: number as usize, second: 0, site };
        if threads.live() == 1 {
            self.prepare_for_company();
        }
        self.begin_call(call);

        threads.live.fetch_add(1, Ordering::SeqCst);
        let tid_word = self.describe_thread(index, number, creation, context, arguments);
        self.log.publish();
        let result = self.launch(index, tid_word);
        if result.is_err() {
            threads.live.fetch_sub(1, Ordering::SeqCst);
        } else if schedule::is_on() {
            self.seat_new_thread(index);
        }
        self.log.spend(Cost::Threads, sys::cycles().wrapping_sub(started));
        self.end_call(call, result.err().map_or(0, |Errno(code)| code));
        result
    }

    /// While it was alone, the thread wrote straight to the store and ran atomics freely.
    fn prepare_for_company(&mut self) {
        self.commit();
        if !world().shared.load(Ordering::Relaxed) {
            self.seal_all();
            self.start_watching();
        }
        if !world().shared.load(Ordering::Relaxed) || schedule::is_on() {
            self.ticks.start();
        }
    }

    /// Fills in the new thread's desk, and returns where its id goes.
    fn describe_thread(
        &mut self,
        index: usize,
        number: u32,
        creation: Option<Creation>,
        context: &Context,
        [flags, stack, parent_word, child_word, thread_pointer, _]: [usize; 6],
    ) -> usize {
        let has = |flag: i32| flags as i32 & flag != 0;
        let mut stack_pointer = stack;
        if has(libc::CLONE_SETTLS) && layout().host.libc.contains(self.position.instruction) {
            // glibc's state for the thread lies above its stack and stays shared. The stack starts on the next page
            // down, so that it is tracked from its first frame; `clone` left two words on it.
            stack_pointer = Span::around(stack, PAGE).start - 64 + stack % 16;
            self.share(Span::new(stack, thread_pointer + layout().host.control_block_size), Tracking::Off);
            let _ = self.read::<[usize; 2]>(stack).and_then(|words| self.write(stack_pointer, words));
        }
        let stack_top = stack_pointer.next_multiple_of(PAGE);
        let stack_size = creation.map_or(usize::MAX, |creation| creation.stack_size);
        let block_top = thread_pointer + layout().host.control_block_size;
        let stack_region = self.region_at(stack_pointer.wrapping_sub(1)).map_or(Span::default(), |region| region.span);

        // glibc starts a thread with everything blocked. Its stub can skip that, and a round trip, only if the mask to
        // come is known: the kernel would drop an ignored signal that the thread is about to block and wait for.
        let inherits_mask = creation.is_some_and(|creation| creation.inherits_mask);
        let stub_mask = if inherits_mask { self.signals.settled_mask } else { self.signals.mask };

        world().threads.slot(index).identify(number, thread_pointer);
        let desk = world().threads.desk(index);
        *desk.start.lock() = Start {
            number,
            routine: creation.map_or(0, |creation| site_at(creation.routine)),
            created: self.log.clock.now(),
            thread_pointer: if has(libc::CLONE_SETTLS) { thread_pointer } else { self.handle },
            exit_word: if has(libc::CLONE_CHILD_CLEARTID) { child_word } else { 0 },
            stack: Span::new(block_top.saturating_sub(stack_size), stack_top).clip(stack_region),
            mask: self.signals.mask,
            stub_mask,
            mask_is_transient: self.signals.mask_is_transient,
        };
        let mut saved = desk.context.lock();
        saved.save(context);
        saved.context[Register::Rsp] = stack_pointer;
        saved.context[Register::Rax] = 0;
        let is_stored = |word: usize| store::try_offset(word).is_some();
        if has(libc::CLONE_PARENT_SETTID) && is_stored(parent_word) { store::alias(parent_word) } else { 0 }
    }

    fn launch(&mut self, index: usize, tid_word: usize) -> SysResult {
        let (slot, desk) = (world().threads.slot(index), world().threads.desk(index));
        desk.throttled.store(false, Ordering::Relaxed);
        let launched = self.provide_worker(index).and_then(|()| {
            self.in_leader(move || {
                let settid = if tid_word == 0 { 0 } else { libc::CLONE_PARENT_SETTID };
                let flags = stub::THREAD_FLAGS | libc::CLONE_CHILD_CLEARTID | settid;
                let words = [tid_word, slot.occupied.as_ptr() as usize];
                let top = stub::stack(index).end;
                // SAFETY: the stack belongs to the slot, which is free until the kernel clears its word.
                stub::with_signals_blocked(|| unsafe { gate::clone_onto(flags, top, words, run_stub, index) })
            })
        });
        match launched {
            Ok(tid) => {
                slot.tid.store(tid as u32, Ordering::SeqCst);
                pool::order(index, pool::RUN);
            }
            Err(_) => self.dismiss_worker(index),
        }
        launched.map_err(|_| Errno(libc::EAGAIN))
    }

    /// Logs the start of the thread that this process now runs.
    pub fn log_start(&mut self, routine: SiteId) {
        let channel = layout().channel;
        channel.threads.fetch_add(1, Ordering::Relaxed);
        channel.slots[self.index].thread.store(self.number, Ordering::Relaxed);
        channel.slots[self.index].blocked_in.store(0, Ordering::Relaxed);
        let stamp = self.log.clock.now();
        self.log.push(Event::ThreadStart {
            thread: self.number,
            tid: self.slot.tid.load(Ordering::Relaxed),
            handle: self.handle as u64,
            stack: self.stack.start as u64,
            stack_size: self.stack.len() as u64,
            routine,
            stamp,
        });
        self.log.push(Event::Worker { tid: channel.slots[self.index].pid.load(Ordering::Relaxed) });
        self.slot.state.store(state::RUNNING, Ordering::SeqCst);
    }
}

extern "C" fn run_stub(index: usize) -> ! {
    let (slot, desk) = (world().threads.slot(index), world().threads.desk(index));
    let stub_mask = desk.start.lock().stub_mask;
    sys::set_mask(stub_mask & !KICK_BIT);
    stub::attend_worker(index, slot.pid.load(Ordering::SeqCst))
}

/// In a worker that has been given a thread, with all signals blocked.
pub(super) fn run_thread(index: usize, is_new_process: bool) -> ! {
    let desk = world().threads.desk(index);
    let start = *desk.start.lock();
    let mut saved = SavedContext::zeroed();
    saved.save(desk.context.lock().restore());
    saved.context.stack = AlternateStack::of(layout().runtime_stack);
    raw::set_thread_pointer(start.thread_pointer);
    entry::with_thread(|thread| {
        thread.forget_last_thread(start.number, start.created);
        (thread.handle, thread.stack, thread.exit_word) = (start.thread_pointer, start.stack, start.exit_word);
        thread.signals = signals::Local::inherited(start.mask, start.stub_mask, start.mask_is_transient);
        thread.log_start(start.routine);
        thread.start_tracing(true);
        thread.check_translations();
        if !is_new_process {
            thread.restart_cpu_clocks();
            thread.replant_breakpoints();
        }
        thread.catch_up();
        thread.follow_model();
        thread.follow_cpu_timers();
        if schedule::is_on() {
            sys::set_mask(!signals::RESERVED);
            thread.await_first_phase();
        }
        if !thread.follows_shared || schedule::is_on() {
            thread.ticks.start();
        }
    });
    entry::ATTENTION.store(1, Ordering::SeqCst);
    sys::set_mask(!signals::RESERVED);
    signals::handlers::return_to_program(saved.restore())
}
