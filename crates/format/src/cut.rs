//! Marks a recording that holds only a stretch of a run: a snapshot, or what a ring kept.

use crate::Stamp;
use crate::wire::{Field, Malformed, Sink, Source};

/// Node numbers start again from 0 here, so that those of a cut always fit in 32 bits.
pub const NODE_NUMBERS: u32 = 1 << 31;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Cut {
    /// What happened up to this stamp has aged out.
    pub horizon: Option<Stamp>,
    /// The program ran on after this stamp.
    pub until: Option<Stamp>,
    /// The threads that were alive at the horizon. Each one's stream starts with events that restate its state.
    pub resumed: Vec<Resumed>,
    /// The locks that were held at the horizon.
    pub holds: Vec<Hold>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Resumed {
    pub thread: u32,
    /// The number of the node that it was in, or whose call it was in.
    pub node: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Hold {
    pub thread: u32,
    pub object: u64,
    pub shared: bool,
    pub depth: u32,
}

impl Cut {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.horizon.put(&mut bytes);
        self.until.put(&mut bytes);
        bytes.varint(self.resumed.len() as u64);
        self.resumed.iter().flat_map(|resumed| [resumed.thread, resumed.node]).for_each(|field| field.put(&mut bytes));
        bytes.varint(self.holds.len() as u64);
        for &Hold { thread, object, shared, depth } in &self.holds {
            [thread.into(), object, shared.into(), depth.into()].into_iter().for_each(|field| bytes.varint(field));
        }
        bytes
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let source = &mut Source(bytes);
        let (horizon, until) = (Field::get(source)?, Field::get(source)?);
        let resumed = (0..source.varint()?)
            .map(|_| Ok(Resumed { thread: Field::get(source)?, node: u32::get(source)? % NODE_NUMBERS }))
            .collect::<Result<_, _>>()?;
        let hold = |source: &mut Source<'_>| {
            let (thread, object) = (Field::get(source)?, Field::get(source)?);
            Ok(Hold { thread, object, shared: Field::get(source)?, depth: Field::get(source)? })
        };
        let holds = (0..source.varint()?).map(|_| hold(source)).collect::<Result<_, _>>()?;
        Ok(Self { horizon, until, resumed, holds })
    }
}
