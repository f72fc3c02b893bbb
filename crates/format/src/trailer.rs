//! How a run ended, as the collector saw it.

use crate::wire::{Field, Malformed, Sink, Source};

/// The last chunk of a finished recording.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Trailer {
    /// As `wait` gives it. Unknown if the program was killed and the collector was not its parent.
    pub wait_status: Option<u32>,
    pub wall_nanoseconds: u64,
    /// The threads of the last image that were in a system call at the end.
    pub blocked: Vec<BlockedThread>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BlockedThread {
    pub thread: u32,
    pub syscall: u32,
}

impl Trailer {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.wait_status.map(u64::from).put(&mut bytes);
        bytes.varint(self.wall_nanoseconds);
        bytes.varint(self.blocked.len() as u64);
        for blocked in &self.blocked {
            blocked.thread.put(&mut bytes);
            blocked.syscall.put(&mut bytes);
        }
        bytes
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let source = &mut Source(bytes);
        let wait_status = Option::<u64>::get(source)?.map(u32::try_from).transpose().map_err(|_| Malformed)?;
        let wall_nanoseconds = source.varint()?;
        let blocked = (0..source.varint()?)
            .map(|_| Ok(BlockedThread { thread: Field::get(source)?, syscall: Field::get(source)? }))
            .collect::<Result<_, _>>()?;
        Ok(Self { wait_status, wall_nanoseconds, blocked })
    }
}
