//! Descriptors that no Rust value owns, because this process inherited them.

use std::fs;
use std::os::fd::RawFd;

fn open_descriptors() -> Vec<RawFd> {
    let entries = fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

/// For a new process that never returns to the owners of the other descriptors.
pub fn close_all_except(kept: &[RawFd]) {
    for descriptor in open_descriptors().into_iter().filter(|descriptor| !kept.contains(descriptor)) {
        // SAFETY: by this function's contract nothing uses the descriptor again.
        unsafe { libc::close(descriptor) };
    }
}

/// Closes what came through `exec`, but for the standard streams.
pub fn close_inherited() {
    for descriptor in open_descriptors().into_iter().filter(|&descriptor| descriptor > libc::STDERR_FILENO) {
        // SAFETY: all that this process opens itself is close-on-exec, so a descriptor without the flag has no owner.
        unsafe {
            if libc::fcntl(descriptor, libc::F_GETFD) == 0 {
                libc::close(descriptor);
            }
        }
    }
}
