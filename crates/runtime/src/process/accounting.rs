//! CPU clocks, resource usage and CPU timers, summed over the leader and the workers.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use bytemuck::{Pod, Zeroable};

use crate::sys::gate::Outcome;
use crate::sys::lock::Lock;
use crate::sys::{self, SysResult, read_clock, sys};
use crate::syscalls::buffers::Buffer::{self, In, Out, Unslept};
use crate::syscalls::buffers::Length::Bytes;
use crate::syscalls::{Request, Scope};
use crate::threads::{Thread, table};
use crate::world::world;

/// The kinds of CPU clock: user and system time, user time, and the scheduler's exact count.
const PROFILE: i32 = 0;
const VIRTUAL: i32 = 1;
const EXACT: i32 = 2;
const PER_THREAD: i32 = 4;
const KINDS: i32 = 3;

/// `rusage`: two `timeval`, the largest resident size, and counters.
#[derive(Clone, Copy, Zeroable, Pod)]
#[repr(C)]
pub struct Usage {
    times: [[i64; 2]; 2],
    largest_resident: i64,
    counters: [i64; 13],
}

impl Usage {
    fn microseconds(&self) -> [i64; 2] {
        self.times.map(|[seconds, microseconds]| seconds * 1_000_000 + microseconds)
    }

    fn add_times(&mut self, added: [i64; 2]) {
        let totals = [0, 1].map(|kind| (self.microseconds()[kind] + added[kind]).max(0));
        self.times = totals.map(|total| [total / 1_000_000, total % 1_000_000]);
    }

    fn add(&mut self, other: &Self, sign: i64) {
        self.add_times(other.microseconds().map(|time| time * sign));
        self.counters.iter_mut().zip(other.counters).for_each(|(ours, theirs)| *ours = (*ours + theirs * sign).max(0));
    }
}

/// What the workers that have ended used.
#[derive(Zeroable)]
struct Reaped {
    nanoseconds: [u64; KINDS as usize],
    usage: Usage,
}

#[derive(Zeroable)]
pub struct Accounts {
    reaped: Lock<Reaped>,
    /// The settings of `ITIMER_VIRTUAL` and `ITIMER_PROF`, which every process runs for itself.
    timers: Lock<[[i64; 4]; 2]>,
    timers_version: AtomicU32,
    /// Whether the timers with these low bits in their ids signal one thread.
    thread_timers: [AtomicBool; 4096],
}

impl Accounts {
    fn thread_timer(&self, id: u32) -> &AtomicBool {
        &self.thread_timers[id as usize % self.thread_timers.len()]
    }

    pub fn signals_one_thread(&self, timer: u32) -> bool {
        self.thread_timer(timer).load(Ordering::SeqCst)
    }
}

fn process_clock(pid: u32, kind: i32) -> i32 {
    !(pid as i32) << 3 | kind
}

/// In the leader: collects the worker `pid`, which has ended or is about to.
pub fn reap(index: usize, pid: u32) {
    let mut reaped = world().accounts.reaped.lock();
    let times = [PROFILE, VIRTUAL, EXACT].map(|kind| read_clock(process_clock(pid, kind)).unwrap_or(0));
    let (mut info, mut usage) = ([0u64; 16], Usage::zeroed());
    if sys!(SYS_waitid, libc::P_PID, pid, &raw mut info, libc::WEXITED | libc::__WCLONE, &raw mut usage).is_ok() {
        reaped.nanoseconds.iter_mut().zip(times).for_each(|(total, time)| *total += time);
        reaped.usage.add(&usage, 1);
    }
    table::set_worker(index, 0);
}

fn workers_time(kind: i32) -> u64 {
    let reaped = world().accounts.reaped.lock();
    let live = world().threads.workers().filter_map(|pid| read_clock(process_clock(pid, kind)).ok());
    reaped.nanoseconds[kind as usize] + live.sum::<u64>()
}

/// What a clock id means here.
enum Clock {
    Process {
        kind: i32,
    },
    /// A worker's clock, which stood at `base` when its thread started.
    Worker {
        clock: i32,
        base: u64,
    },
    Plain(i32),
}

fn resolve(thread: &Thread, clock: i32) -> Clock {
    let (id, kind) = match clock {
        libc::CLOCK_PROCESS_CPUTIME_ID => (0, EXACT),
        libc::CLOCK_THREAD_CPUTIME_ID => (0, EXACT | PER_THREAD),
        ..0 if clock & KINDS != KINDS => (!(clock >> 3) as u32, clock & 7),
        _ => return Clock::Plain(clock),
    };
    if kind & PER_THREAD == 0 {
        let is_ours = id == 0 || id == world().leader.load(Ordering::Relaxed);
        return if is_ours { Clock::Process { kind } } else { Clock::Plain(clock) };
    }
    let index = if id == 0 { Some(thread.index) } else { world().threads.find(id) };
    match index {
        Some(index) if index != table::MAIN || !thread.is_main() => Clock::Worker {
            clock: process_clock(world().threads.slot(index).pid.load(Ordering::Relaxed), kind & KINDS),
            base: world().threads.desk(index).clock_bases.lock()[(kind & KINDS) as usize],
        },
        _ => Clock::Plain(clock),
    }
}

/// The clock that stands for `clock` where it cannot be summed.
fn nearest(thread: &Thread, clock: i32) -> i32 {
    match resolve(thread, clock) {
        Clock::Process { kind } => process_clock(world().leader.load(Ordering::Relaxed), kind),
        Clock::Plain(clock) | Clock::Worker { clock, .. } => clock,
    }
}

fn now(thread: &Thread, clock: i32) -> SysResult<u64> {
    let time = read_clock(nearest(thread, clock))?;
    Ok(match resolve(thread, clock) {
        Clock::Process { kind } => time + workers_time(kind),
        Clock::Worker { base, .. } => time.saturating_sub(base),
        Clock::Plain(_) => time,
    })
}

pub fn clock_gettime(thread: &mut Thread, request: &mut Request<'_>) -> SysResult {
    let time = now(thread, request.int(0))?;
    thread.write_time(request.arguments[1], 1, time).map(|()| 0)
}

pub fn clock_getres(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    request.arguments[0] = nearest(thread, request.int(0)) as usize;
    thread.forward_to(request, Scope::Here, &[Out(1, Bytes(16))])
}

pub fn clock_nanosleep(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    const BUFFERS: &[Buffer] = &[In(2, Bytes(16)), Unslept(3)];
    const STEP: [u64; 2] = [0, 1_000_000];
    let clock = request.int(0);
    let is_summed = match resolve(thread, clock) {
        Clock::Process { .. } => true,
        // The kernel refuses a thread's sleep on its own clock.
        Clock::Worker { clock, .. } => !(clock >> 3) as u32 != sys::process_id(),
        Clock::Plain(_) => false,
    };
    if !is_summed {
        return thread.forward_to(request, Scope::Here, BUFFERS);
    }
    // No clock of the kernel's stands for it, so the thread looks again and again.
    let is_relative = request.int(1) & libc::TIMER_ABSTIME == 0;
    let result = thread.read_time(request.arguments[2], 1).and_then(|time| {
        let start = if is_relative { now(thread, clock)? } else { 0 };
        let end = time.saturating_add(start);
        while let left @ 1.. = end.saturating_sub(now(thread, clock)?) {
            if thread.next_handler().is_some() {
                if is_relative && request.arguments[3] != 0 {
                    thread.write_time(request.arguments[3], 1, left)?;
                }
                return Err(sys::EINTR);
            }
            let _ = thread.parked(request.number, |_| sys!(SYS_nanosleep, STEP.as_ptr(), 0));
            if crate::schedule::takes_turns() {
                thread.wait_for_the_clock();
            }
            thread.answer_handshake();
        }
        Ok(0)
    });
    result.into()
}

pub fn timer_create(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    request.arguments[0] = nearest(thread, request.int(0)) as usize;
    let [_, event, id, ..] = request.arguments;
    let notify = thread.read::<i32>(event.wrapping_add(std::mem::offset_of!(libc::sigevent, sigev_notify)));
    let outcome = thread.with_kernel_id_at(
        event.wrapping_add(std::mem::offset_of!(libc::sigevent, sigev_notify_thread_id)),
        |thread| {
            thread.forward_to(request, Scope::Leader, &[In(1, Bytes(size_of::<libc::sigevent>())), Out(2, Bytes(4))])
        },
    );
    if outcome == Outcome::Done(Ok(0))
        && let Ok(id) = thread.read(id)
    {
        world().accounts.thread_timer(id).store(notify == Ok(libc::SIGEV_THREAD_ID), Ordering::SeqCst);
    }
    outcome
}

fn own_usage() -> Usage {
    let mut usage = Usage::zeroed();
    let _ = sys!(SYS_getrusage, libc::RUSAGE_THREAD, &raw mut usage);
    usage
}

fn usage(thread: &mut Thread, who: i32) -> SysResult<Usage> {
    let place = thread.desk.scratch().start;
    if who == libc::RUSAGE_THREAD {
        let mut usage = own_usage();
        usage.add(&thread.usage_at_start, -1);
        return Ok(usage);
    }
    // The kernel counts the workers that have ended among the leader's children.
    let reaped = world().accounts.reaped.lock();
    thread.in_leader(move || sys!(SYS_getrusage, who, place))?;
    let mut usage: Usage = sys::raw::load(place);
    if who == libc::RUSAGE_CHILDREN {
        usage.add(&reaped.usage, -1);
        return Ok(usage);
    }
    usage.add(&reaped.usage, 1);
    for worker in world().threads.workers() {
        let [all, user] =
            [EXACT, VIRTUAL].map(|kind| read_clock(process_clock(worker, kind)).unwrap_or(0) as i64 / 1000);
        usage.add_times([user.min(all), (all - user).max(0)]);
    }
    Ok(usage)
}

pub fn getrusage(thread: &mut Thread, request: &mut Request<'_>) -> SysResult {
    let usage = usage(thread, request.int(0))?;
    thread.write(request.arguments[1], usage).map(|()| 0)
}

pub fn times(thread: &mut Thread, request: &mut Request<'_>) -> SysResult {
    const MICROSECONDS_PER_TICK: i64 = 10_000;
    if request.arguments[0] != 0 {
        let usages = [usage(thread, libc::RUSAGE_SELF)?, usage(thread, libc::RUSAGE_CHILDREN)?];
        thread.write(
            request.arguments[0],
            usages.map(|usage| usage.microseconds().map(|time| time / MICROSECONDS_PER_TICK)),
        )?;
    }
    sys!(SYS_times, 0)
}

pub fn setitimer(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let setting = thread.read(request.arguments[1]).unwrap_or([0; 4]);
    let outcome = thread.forward_to(request, Scope::LeaderAtOnce, &[In(1, Bytes(32)), Out(2, Bytes(32))]);
    if request.int(0) != libc::ITIMER_REAL && outcome == Outcome::Done(Ok(0)) {
        let accounts = &world().accounts;
        accounts.timers.lock()[request.int(0) as usize - 1] = setting;
        accounts.timers_version.fetch_add(1, Ordering::SeqCst);
        thread.follow_cpu_timers();
        thread.interrupt_all();
    }
    outcome
}

impl Thread {
    /// The worker has run other threads before this one.
    pub fn restart_cpu_clocks(&mut self) {
        *self.desk.clock_bases.lock() =
            [PROFILE, VIRTUAL, EXACT].map(|kind| read_clock(process_clock(0, kind)).unwrap_or(0));
        self.usage_at_start = own_usage();
    }

    pub fn follow_cpu_timers(&mut self) {
        let version = world().accounts.timers_version.load(Ordering::SeqCst);
        if std::mem::replace(&mut self.cpu_timers_version, version) != version && !self.is_main() {
            let timers = *world().accounts.timers.lock();
            for (which, setting) in [libc::ITIMER_VIRTUAL, libc::ITIMER_PROF].into_iter().zip(timers) {
                let _ = sys!(SYS_setitimer, which, &raw const setting, 0);
            }
        }
    }
}
