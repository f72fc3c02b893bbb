//! The runtime's own file descriptors, which live in the program's table: high, and out of its reach.

use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering};

use bytemuck::Zeroable;

use crate::memory::regions::Region;
use crate::process::limits;
use crate::sys::lock::Lock;
use crate::sys::{self, ENOMEM, Span, SysResult, sys};
use crate::world::world;

const CAPACITY: usize = 1 << 14;
const FIRST_FILE: usize = 4;

#[derive(Clone, Copy)]
pub enum Own {
    Store,
    Channel,
    /// This library, where it has no other name.
    Library,
    /// A pidfd of the collector.
    Collector,
}

/// Names a mapped file, which is kept open so that other thread-processes can map it too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Zeroable)]
pub struct Handle(u32);

/// Keeps a file open until a region names it.
pub struct Retained(pub Handle);

impl Drop for Retained {
    fn drop(&mut self) {
        let descriptors = &world().descriptors;
        descriptors.kept.lock()[self.0.0 as usize].retainers -= 1;
        descriptors.release(self.0);
    }
}

#[derive(Zeroable)]
struct KeptFile {
    /// Device, inode and access mode.
    identity: [u64; 3],
    retainers: u32,
    /// It is not mapped, but was locked when it was to be closed.
    lingers: bool,
}

#[derive(Zeroable)]
pub struct Descriptors {
    /// Zero where unused.
    numbers: [AtomicI32; CAPACITY],
    files: AtomicUsize,
    kept: Lock<[KeptFile; CAPACITY]>,
}

/// A close-on-exec copy of `descriptor`, as high as is cheap: `fork` copies the table up to its highest entry.
fn copy_high(descriptor: i32) -> SysResult<i32> {
    let copy = |floor: usize| sys!(SYS_fcntl, descriptor, libc::F_DUPFD_CLOEXEC, floor.max(3)).map(|copy| copy as i32);
    let mut floor = sys::limit(libc::RLIMIT_NOFILE)[0].min(1024).saturating_sub(16);
    // Natively a mapping needs no descriptor, so numbers beyond the program's limit come before those that it may want.
    let mut result = copy(floor).or_else(|_| limits::at_hard_limit(libc::RLIMIT_NOFILE, || copy(floor)));
    while result.is_err() && floor > 3 {
        floor = floor * 7 / 8;
        result = copy(floor);
    }
    result
}

impl Descriptors {
    /// Takes `descriptor` over, and moves it out of the way.
    pub fn adopt(&self, own: Own, descriptor: i32) -> SysResult<()> {
        self.numbers[own as usize].store(copy_high(descriptor)?, Ordering::Relaxed);
        sys::close(descriptor);
        Ok(())
    }

    /// The descriptor, or 0 if there is none.
    #[inline]
    pub fn own(&self, own: Own) -> i32 {
        self.numbers[own as usize].load(Ordering::Relaxed)
    }

    pub fn file(&self, handle: Handle) -> i32 {
        self.numbers[handle.0 as usize].load(Ordering::Relaxed)
    }

    fn used(&self) -> &[AtomicI32] {
        &self.numbers[..FIRST_FILE + self.files.load(Ordering::Acquire)]
    }

    pub fn all(&self) -> impl Iterator<Item = i32> {
        self.used().iter().map(|number| number.load(Ordering::Relaxed)).filter(|&number| number != 0)
    }

    pub fn is_ours(&self, descriptor: i32) -> bool {
        self.all().any(|ours| ours == descriptor)
    }

    /// Keeps the file behind the program's `descriptor` open.
    pub fn retain(&self, descriptor: i32) -> SysResult<Retained> {
        let status = sys::stat(descriptor)?;
        let mode = sys::file_flags(descriptor)? & libc::O_ACCMODE;
        let identity = [status.st_dev, status.st_ino, mode as u64];
        // Two opens of one device may be two different things.
        let reusable = status.st_mode & libc::S_IFMT == libc::S_IFREG;
        let mut kept = self.kept.lock();
        let files = FIRST_FILE..self.used().len();
        let is_open = |index: &usize| self.numbers[*index].load(Ordering::Relaxed) != 0;
        let index = match files.clone().filter(is_open).find(|&index| reusable && kept[index].identity == identity) {
            Some(index) => index,
            None => {
                for (index, file) in files.clone().zip(&mut kept[files.clone()]).filter(|(_, file)| file.lingers) {
                    file.lingers = !self.close_unless_locked(index);
                }
                let index = files.clone().find(|index| !is_open(index)).unwrap_or(files.end);
                self.numbers.get(index).ok_or(ENOMEM)?.store(copy_high(descriptor)?, Ordering::Relaxed);
                self.files.fetch_max(index + 1 - FIRST_FILE, Ordering::Release);
                index
            }
        };
        kept[index] = KeptFile { identity, retainers: kept[index].retainers + 1, lingers: false };
        Ok(Retained(Handle(index as u32)))
    }

    /// Lets go of a file, unless it is mapped or about to be.
    pub fn release(&self, handle: Handle) {
        let file = &mut self.kept.lock()[handle.0 as usize];
        let uses = |region: &Region| region.uses_file() && region.handle == handle;
        if file.retainers == 0 && !world().regions.read().overlapping(Span::EVERYTHING).iter().any(uses) {
            file.lingers = !self.close_unless_locked(handle.0 as usize);
        }
    }

    /// Closing any descriptor of a file drops the process's record locks on it. An open-file probe sees those.
    fn close_unless_locked(&self, index: usize) -> bool {
        let descriptor = self.numbers[index].load(Ordering::Relaxed);
        let mut probe = libc::flock { l_type: libc::F_WRLCK as i16, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
        let is_locked = descriptor != 0
            && sys!(SYS_fcntl, descriptor, libc::F_OFD_GETLK, &raw mut probe).is_ok()
            && probe.l_type != libc::F_UNLCK as i16;
        if descriptor != 0 && !is_locked {
            self.numbers[index].store(0, Ordering::Relaxed);
            sys::close(descriptor);
        }
        !is_locked
    }

    /// Stops using the number `descriptor`, which stays open until other threads are known to be done with it.
    pub fn vacate(&self, descriptor: i32) -> SysResult<()> {
        match self.used().iter().find(|number| number.load(Ordering::Relaxed) == descriptor) {
            Some(number) => copy_high(descriptor).map(|copy| number.store(copy, Ordering::SeqCst)),
            None => Ok(()),
        }
    }
}
