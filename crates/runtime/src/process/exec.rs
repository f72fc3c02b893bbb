//! `exec`, from any thread. The new program is recorded too, as the next image in the same file.

use std::sync::atomic::{AtomicUsize, Ordering};

use inspector_channel::DESCRIPTOR_VARIABLE;

use super::environment::{Inheritance, PRELOAD};
use crate::code::modules::read_headers;
use crate::descriptors::Own;
use crate::log::notes::warn;
use crate::signals::{KICK, RESERVED, actions::Action, bit};
use crate::sys::gate::{self, Outcome};
use crate::sys::text::Text;
use crate::sys::{self, EFAULT, Errno, READ_WRITE, Span, SysResult, raw, sys};
use crate::syscalls::Request;
use crate::threads::handshake::await_all;
use crate::threads::table::{MAIN, state};
use crate::threads::{Thread, stub};
use crate::world::{layout, world};

const TOO_BIG: Errno = Errno(libc::E2BIG);
const LONGEST_STRING: usize = 128 << 10;

/// The memory that the arguments are read from.
trait Source {
    fn word(&mut self, address: usize) -> SysResult;
    /// Copies the string at `address`, without its NUL, to the start of `room`, and returns its length.
    fn string(&mut self, address: usize, room: Span) -> SysResult;
}

impl Source for Thread {
    fn word(&mut self, address: usize) -> SysResult {
        self.read(address)
    }

    fn string(&mut self, address: usize, room: Span) -> SysResult {
        let length = Some(self.string_length(address, LONGEST_STRING + 1)?)
            .filter(|&length| length < room.len())
            .ok_or(TOO_BIG)?;
        // SAFETY: the room is part of the packer's buffer, which nothing else uses meanwhile.
        self.read_bytes(address, unsafe { std::slice::from_raw_parts_mut(room.start as *mut u8, length) })
            .map(|()| length)
    }
}

/// A process whose memory is mapped natively.
struct Native;

impl Source for Native {
    fn word(&mut self, address: usize) -> SysResult {
        Ok(raw::load(address))
    }

    fn string(&mut self, address: usize, room: Span) -> SysResult {
        let length = Some(raw::string_at(address).len()).filter(|&length| length < room.len()).ok_or(TOO_BIG)?;
        raw::copy(address, room.start, length);
        Ok(length)
    }
}

/// Lays out the arguments of `execveat` in one buffer.
struct Packer {
    pointers: Span,
    strings: Span,
}

impl Packer {
    fn new(buffer: Span) -> Self {
        let middle = buffer.start + buffer.len() / 2;
        Self { pointers: Span::new(buffer.start, middle), strings: Span::new(middle, buffer.end) }
    }

    fn pointer(&mut self, value: usize) -> SysResult<()> {
        if self.pointers.is_empty() {
            return Err(TOO_BIG);
        }
        raw::store(self.pointers.start, value);
        self.pointers.start += 8;
        Ok(())
    }

    /// Adds one string made of `parts`.
    fn joined(&mut self, parts: &[&[u8]]) -> SysResult {
        let start = self.strings.start;
        for part in parts.iter().chain(&[&[0][..]]) {
            if part.len() > self.strings.len() {
                return Err(TOO_BIG);
            }
            raw::copy(part.as_ptr() as usize, self.strings.start, part.len());
            self.strings.start += part.len();
        }
        Ok(start)
    }

    fn copied(&mut self, source: &mut impl Source, address: usize) -> SysResult {
        let start = self.strings.start;
        self.strings.start += source.string(address, self.strings)?;
        self.joined(&[]).map(|_| start)
    }

    /// Adds the pointers of the list at `address`, and leaves it open.
    fn list(&mut self, source: &mut impl Source, address: usize) -> SysResult<Span> {
        let start = self.pointers.start;
        for next in (address..).step_by(8).take(if address == 0 { 0 } else { usize::MAX }) {
            match source.word(next)? {
                0 => break,
                string => self.copied(source, string).and_then(|copy| self.pointer(copy))?,
            }
        }
        Ok(Span::new(start, self.pointers.start))
    }

    /// Makes the open list `environment` preload `library`, and adds `variables` to it.
    fn inject(&mut self, environment: Span, library: &[u8], variables: &[Text]) -> SysResult<()> {
        let mut places = (environment.start..environment.end).step_by(8);
        match places.find(|&place| raw::string_at(raw::load(place)).starts_with(PRELOAD)) {
            Some(place) => {
                let others = &raw::string_at(raw::load(place))[PRELOAD.len()..];
                raw::store(place, self.joined(&[PRELOAD, library, b":", others])?);
            }
            None => self.joined(&[PRELOAD, library]).and_then(|entry| self.pointer(entry))?,
        }
        variables
            .iter()
            .try_for_each(|variable| self.joined(&[variable.as_bytes()]).and_then(|entry| self.pointer(entry)))
    }

    /// The arguments of `execveat`, and why the program cannot be recorded, if it cannot.
    fn pack(
        &mut self,
        source: &mut impl Source,
        given: [usize; 6],
        variables: &[Text],
    ) -> SysResult<([usize; 6], Option<&'static str>)> {
        let [directory, path, arguments, environment, flags, _] = given;
        let path = self.copied(source, Some(path).filter(|&path| path != 0).ok_or(EFAULT)?)?;
        let library = Inheritance::of_this_recording().library;
        let obstacle = match is_recordable(directory as i32, path, flags as i32, 4)? {
            true => obstacle_in_process(&library),
            false => Some("it must be 64-bit, use shared glibc and gain no privileges"),
        };
        let arguments = self.list(source, arguments)?;
        self.pointer(0)?;
        let environment = self.list(source, environment)?;
        if obstacle.is_none() {
            self.inject(environment, library.as_bytes(), variables)?;
        }
        self.pointer(0)?;
        Ok(([directory, path, arguments.start, environment.start, flags, 0], obstacle))
    }
}

/// What the process has done to itself that would keep the runtime from starting again.
fn obstacle_in_process(library: &Text) -> Option<&'static str> {
    let mut path = Text::copy_of(library.as_bytes());
    if matches!(sys!(SYS_access, path.as_c_str().as_ptr(), libc::R_OK), Err(Errno(libc::ENOENT | libc::EACCES))) {
        return Some("the recorder's library is out of its reach, as after a chroot");
    }
    let store = layout().alias.len() + layout().control.len();
    (sys::limit(libc::RLIMIT_FSIZE)[1] < store).then_some("the hard limit on file sizes is too low (ulimit -f)")
}

/// Whether the loader will preload us into the program at `path`. Anything else would keep our variables.
fn is_recordable(directory: i32, path: usize, flags: i32, interpreters: u32) -> SysResult<bool> {
    let file = match raw::string_at(path) {
        b"" if flags & libc::AT_EMPTY_PATH != 0 => {
            sys::open(Text::of(format_args!("/proc/thread-self/fd/{directory}")).as_c_str(), libc::O_RDONLY)
        }
        _ => sys!(SYS_openat, directory, path, libc::O_RDONLY | libc::O_CLOEXEC | libc::O_NONBLOCK, 0)
            .map(|file| file as i32),
    };
    let file = match file {
        Ok(file) => file,
        // A search of the path fails so, many times over, and need not hold up the other threads.
        Err(error @ Errno(libc::ENOENT | libc::ENOTDIR)) => return Err(error),
        Err(_) => return Ok(false),
    };
    let mut start = [0u8; 256];
    let _ = sys::read_at(file, Span::at(start.as_mut_ptr() as usize, start.len() - 1), 0);
    let is_dynamic = is_loaded_by_glibc(file);
    let gains_capabilities =
        sys!(SYS_getuid) != Ok(0) && sys!(SYS_fgetxattr, file, c"security.capability".as_ptr(), 0, 0).is_ok();
    let keeps_credentials = sys::stat(file).is_ok_and(|status| {
        let keeps = |bit, owner: u32, ours: SysResult| status.st_mode & bit == 0 || ours == Ok(owner as usize);
        keeps(libc::S_ISUID, status.st_uid, sys!(SYS_getuid)) && keeps(libc::S_ISGID, status.st_gid, sys!(SYS_getgid))
    });
    sys::close(file);
    let Some(line) = start.strip_prefix(b"#!").filter(|_| interpreters != 0) else {
        return Ok(is_dynamic && keeps_credentials && !gains_capabilities);
    };
    let mut interpreter =
        Text::copy_of(line.trim_ascii_start().split(|byte| b" \t\n\0".contains(byte)).next().unwrap_or_default());
    Ok(is_recordable(libc::AT_FDCWD, interpreter.as_c_str().as_ptr() as usize, 0, interpreters - 1) == Ok(true))
}

/// musl's loader would fail on this library, and the program with it.
fn is_loaded_by_glibc(file: i32) -> bool {
    let mut name = [0u8; 256];
    let loader = read_headers(file).and_then(|all| all.iter().find(|header| header.kind == libc::PT_INTERP).copied());
    loader.is_some_and(|loader| {
        let _ = sys::read_at(file, Span::of(&mut name), loader.offset);
        let file_name = name.split(|&byte| byte == 0).next().and_then(|path| path.rsplit(|&byte| byte == b'/').next());
        !file_name.unwrap_or_default().starts_with(b"ld-musl")
    })
}

fn as_execveat(number: i64, arguments: [usize; 6]) -> [usize; 6] {
    let [path, argv, envp, ..] = arguments;
    if number == libc::SYS_execve { [libc::AT_FDCWD as usize, path, argv, envp, 0, 0] } else { arguments }
}

fn set_inheritable(descriptors: &[Own], inheritable: bool) {
    for descriptor in descriptors.iter().map(|&own| world().descriptors.own(own)).filter(|&descriptor| descriptor != 0)
    {
        let _ = sys!(SYS_fcntl, descriptor, libc::F_SETFD, if inheritable { 0 } else { libc::FD_CLOEXEC });
    }
}

pub fn exec(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    const PASSED: &[Own] = &[Own::Channel, Own::Library];
    let lead = thread.lead();
    let buffer = &world().process.exec_buffer;
    let mut packer = Packer::new(Span::at(buffer.as_ptr() as usize, size_of_val(buffer)));
    let channel = Text::of(format_args!("{DESCRIPTOR_VARIABLE}={}", world().descriptors.own(Own::Channel)));
    let result = packer.pack(thread, as_execveat(request.number, request.arguments), &[channel]).and_then(
        |(arguments, obstacle)| {
            if let Some(obstacle) = obstacle
                && sys!(SYS_faccessat, arguments[0], arguments[1], libc::X_OK).is_ok()
            {
                let path = raw::string_at(arguments[1]).escape_ascii();
                warn(format_args!("{path} is not recorded: {obstacle}"));
            }
            thread.holding_all(lead, |thread| {
                await_all(usize::MAX, |slot| slot.state.load(Ordering::SeqCst) != state::STARTING);
                thread.log.settle_accounts();
                thread.log.publish();
                set_inheritable(PASSED, obstacle.is_none());
                let (mask, index) = (thread.signals.mask, thread.index);
                let result = thread.in_leader(move || exec_in_leader(index, arguments, mask));
                set_inheritable(PASSED, false);
                result
            })
        },
    );
    result.into()
}

/// Returns only if it fails.
fn exec_in_leader(index: usize, arguments: [usize; 6], mask: u64) -> SysResult {
    /// The arguments, with the result in the last place, and the mask.
    struct Plan([AtomicUsize; 6], u64);

    fn run(plan: &Plan) {
        sys::set_mask(plan.1);
        let result = sys::call(libc::SYS_execveat, plan.0.each_ref().map(|word| word.load(Ordering::Relaxed)));
        plan.0[5].store(sys::encode(result), Ordering::SeqCst);
    }

    extern "C" fn run_and_exit(plan: usize) -> ! {
        // SAFETY: the task that owns the plan is suspended until this task ends.
        run(unsafe { &*(plan as *const Plan) });
        sys::exit_task(0)
    }

    // Ignored signals stay ignored in the new program, those that the runtime catches for itself too.
    let ignored = || (1..KICK).filter(|&signal| RESERVED & world().actions.ignored() & bit(signal) != 0);
    ignored().for_each(|signal| Action { handler: libc::SIG_IGN, ..Action::default() }.apply(signal));
    let plan = Plan(arguments.map(AtomicUsize::new), mask);
    let started = stub::with_signals_blocked(|| {
        if world().threads.workers().next().is_none() {
            run(&plan);
            return Ok(0);
        }
        // Workers die with the main task, so the task that survives has to be another.
        let flags = stub::THREAD_FLAGS | libc::CLONE_VFORK;
        let stack = if index == MAIN { layout().runtime_stack } else { stub::stack(index) };
        // SAFETY: this task is suspended, and uses far less than half of its stack.
        unsafe {
            gate::clone_onto(flags, stack.start + stack.len() / 2, [0; 2], run_and_exit, &raw const plan as usize)
        }
    });
    ignored().for_each(|signal| world().actions.set(signal, world().actions.get(signal)));
    started.and_then(|_| sys::decode(plan.0[5].load(Ordering::SeqCst)))
}

/// The `exec` of a child of `vfork`, which gets a recording of its own.
pub fn exec_in_borrower(number: i64, arguments: [usize; 6]) -> SysResult {
    let buffer = sys::map_anywhere(super::EXEC_BYTES, READ_WRITE)?;
    let mut inheritance = Inheritance::of_this_recording();
    let options = inheritance.child_options();
    let result = Packer::new(buffer).pack(&mut Native, as_execveat(number, arguments), options).and_then(
        |(arguments, obstacle)| {
            set_inheritable(&[Own::Library], obstacle.is_none());
            sys::call(libc::SYS_execveat, arguments)
        },
    );
    sys::unmap(buffer);
    result
}
