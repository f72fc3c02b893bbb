//! Creates a channel, on the collector's side.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use crate::Channel;

impl Channel {
    /// A new, zeroed channel, mapped for the rest of this process's life, and its close-on-exec descriptor.
    pub fn create() -> io::Result<(&'static Self, OwnedFd)> {
        // SAFETY: the name is a C string.
        let descriptor = unsafe { libc::memfd_create(c"inspector-channel".as_ptr(), libc::MFD_CLOEXEC) };
        if descriptor < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the descriptor is new, and nobody else owns it.
        let file = unsafe { File::from_raw_fd(descriptor) };
        file.set_len(size_of::<Self>() as u64)?;
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: a new mapping at an address of the kernel's choosing disturbs nothing.
        let address = unsafe {
            libc::mmap(std::ptr::null_mut(), size_of::<Self>(), protection, libc::MAP_SHARED, file.as_raw_fd(), 0)
        };
        if address == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the mapping is large enough, aligned and never removed, and all zeros is a valid channel.
        Ok((unsafe { &*address.cast::<Self>() }, file.into()))
    }
}
