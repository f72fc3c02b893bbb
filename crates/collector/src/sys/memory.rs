//! Mappings.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;

use inspector_channel::Channel;
use memmap2::Mmap;

/// Maps a binary for reading. If someone then truncates it, a read faults: check that it is unchanged before each use.
pub fn map_binary(file: &File) -> io::Result<Mmap> {
    // SAFETY: the mapping is read-only, and its parsers check every offset, whatever the bytes are.
    unsafe { Mmap::map(file) }
}

/// A new channel that, unlike a bare one, is unmapped when it is dropped.
pub struct MappedChannel(*const Channel);

impl MappedChannel {
    pub fn create() -> io::Result<(Self, OwnedFd)> {
        Channel::create().map(|(channel, descriptor)| (Self(channel), descriptor))
    }

    pub fn get(&self) -> &Channel {
        // SAFETY: the mapping lasts until `self` is dropped.
        unsafe { &*self.0 }
    }
}

impl Drop for MappedChannel {
    fn drop(&mut self) {
        // SAFETY: every reference to the mapping borrows from `self`, so none is left.
        unsafe { libc::munmap(self.0.cast_mut().cast(), size_of::<Channel>()) };
    }
}
