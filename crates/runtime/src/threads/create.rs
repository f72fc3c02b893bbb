//! Turns glibc's `clone` of a thread into a stub and a worker.

use std::sync::atomic::Ordering;

use bytemuck::Zeroable;
use inspector_format::event::{Cost, Event};
use inspector_format::sync_op::SyncOp;
use inspector_format::{SiteId, Stamp};

use super::table::{self, state};
use super::{Thread, stub};
use crate::entry;
use crate::log::sites::site_at;
use crate::memory::regions::Tracking;
use crate::memory::store;
use crate::signals::context::{Context, Register, SavedContext};
use crate::signals::{self, KICK_BIT};
use crate::sync::Call;
use crate::sys::{self, Errno, PAGE, Span, SysResult, gate, raw, sys};
use crate::world::{layout, world};

const LAUNCHING: u32 = 0;
const LAUNCHED: u32 = 1;
const FAILED: u32 = 2;

/// What the program asked `pthread_create` for.
#[derive(Clone, Copy)]
pub struct Creation {
    pub site: SiteId,
    pub routine: usize,
    pub stack_size: usize,
}

/// What a new thread starts with, besides its registers.
#[derive(Clone, Copy, Zeroable)]
pub struct Start {
    creator: usize,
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
        let started = sys::cycles();
        let threads = &world().threads;
        let index = threads.claim().ok_or(Errno(libc::EAGAIN))?;
        let number = threads.next_number();
        let creation = self.creation.take();
        let site = creation.map_or_else(|| self.call_site(), |creation| creation.site);
        let call = Call { op: SyncOp::Create, object: number as usize, second: 0, site };
        if threads.live() == 1 {
            self.prepare_for_company();
        }
        self.begin_call(call);

        threads.live.fetch_add(1, Ordering::SeqCst);
        let result = self.describe_thread(index, number, creation, context, arguments).and_then(|tid_word| {
            self.log.publish();
            self.launch(index, tid_word)
        });
        if result.is_err() {
            threads.live.fetch_sub(1, Ordering::SeqCst);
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
        if !world().shared.load(Ordering::Relaxed) {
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
    ) -> SysResult {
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

        world().threads.slot(index).identify(number, thread_pointer);
        let desk = world().threads.desk(index);
        *desk.start.lock() = Start {
            creator: self.index,
            number,
            routine: creation.map_or(0, |creation| site_at(creation.routine)),
            created: self.log.clock.now(),
            thread_pointer: if has(libc::CLONE_SETTLS) { thread_pointer } else { self.handle },
            exit_word: if has(libc::CLONE_CHILD_CLEARTID) { child_word } else { 0 },
            stack: Span::new(block_top.saturating_sub(stack_size), stack_top).clip(stack_region),
            mask: self.signals.mask,
            stub_mask: self.signals.settled_mask,
            mask_is_transient: self.signals.mask_is_transient,
        };
        let mut saved = desk.context.lock();
        saved.save(context);
        saved.context[Register::Rsp] = stack_pointer;
        saved.context[Register::Rax] = 0;
        let is_stored = |word: usize| store::try_offset(word).is_some();
        Ok(if has(libc::CLONE_PARENT_SETTID) && is_stored(parent_word) { store::alias(parent_word) } else { 0 })
    }

    fn launch(&mut self, index: usize, tid_word: usize) -> SysResult {
        let (slot, desk) = (world().threads.slot(index), world().threads.desk(index));
        desk.throttled.store(false, Ordering::Relaxed);
        let launch = &self.desk.launch;
        launch.store(LAUNCHING, Ordering::SeqCst);
        slot.state.store(state::STARTING, Ordering::SeqCst);
        let launched = self.in_leader(move || {
            let settid = if tid_word == 0 { 0 } else { libc::CLONE_PARENT_SETTID };
            let flags = stub::THREAD_FLAGS | libc::CLONE_CHILD_CLEARTID | settid;
            let words = [tid_word, slot.occupied.as_ptr() as usize];
            // SAFETY: the stack belongs to the slot, which is free until the kernel clears its word.
            stub::with_signals_blocked(|| unsafe {
                gate::clone_onto(flags, stub::stack(index).end, words, run_stub, index)
            })
        });
        match launched {
            Ok(tid) => {
                while launch.load(Ordering::SeqCst) == LAUNCHING {
                    sys::wait(launch, LAUNCHING, 1000);
                }
                if launch.load(Ordering::SeqCst) == LAUNCHED { Ok(tid) } else { Err(Errno(libc::EAGAIN)) }
            }
            Err(error) => {
                slot.state.store(state::GONE, Ordering::SeqCst);
                slot.occupied.store(0, Ordering::Release);
                Err(error)
            }
        }
    }

    /// Logs the start of the thread that this process now runs.
    pub fn begin(&mut self, routine: SiteId) {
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
        self.slot.state.store(state::RUNNING, Ordering::SeqCst);
        self.reset_everything();
    }
}

extern "C" fn run_stub(index: usize) -> ! {
    let (slot, desk) = (world().threads.slot(index), world().threads.desk(index));
    slot.tid.store(sys::thread_id(), Ordering::SeqCst);
    let Start { stub_mask, creator, .. } = *desk.start.lock();
    let report = |outcome: u32| {
        let launch = &world().threads.desk(creator).launch;
        launch.store(outcome, Ordering::SeqCst);
        sys::wake_all(launch);
    };
    // No exit signal, which also keeps the worker from the program's `wait`.
    match sys!(SYS_clone, libc::CLONE_FS | libc::CLONE_FILES | libc::CLONE_SYSVSEM, 0, 0, 0, 0) {
        Ok(0) => entry::on_runtime_stack(move || run_worker(index)),
        Ok(pid) => {
            table::set_worker(index, pid as u32);
            sys::set_mask(stub_mask & !KICK_BIT);
            report(LAUNCHED);
            stub::attend_worker(index, pid as u32)
        }
        Err(_) => {
            slot.state.store(state::GONE, Ordering::SeqCst);
            report(FAILED);
            sys::exit_task(0)
        }
    }
}

/// A worker dies with its stub, and so with the leader. A change of credentials cancels that, until this is called.
pub fn die_with_leader() {
    let _ = sys!(SYS_prctl, libc::PR_SET_PDEATHSIG, libc::SIGKILL);
    if sys!(SYS_getppid) != Ok(world().leader.load(Ordering::Relaxed) as usize) {
        sys::exit_process(0);
    }
}

fn run_worker(index: usize) -> ! {
    die_with_leader();
    let desk = world().threads.desk(index);
    table::set_worker(index, sys::process_id());
    let start = *desk.start.lock();
    let mut saved = SavedContext::zeroed();
    saved.save(desk.context.lock().restore());
    raw::set_thread_pointer(start.thread_pointer);

    let mut thread = Thread::new(index, start.number, start.created);
    (thread.handle, thread.stack, thread.exit_word) = (start.thread_pointer, start.stack, start.exit_word);
    thread.signals = signals::Local::inherited(start.mask, start.stub_mask, start.mask_is_transient);
    entry::install(thread);
    signals::handlers::install_in_worker(saved.restore());
    entry::with_thread(|thread| {
        thread.begin(start.routine);
        if !world().shared.load(Ordering::SeqCst) {
            thread.ticks.start();
        }
        thread.follow_cpu_timers();
    });
    signals::handlers::return_to_program(saved.restore())
}
