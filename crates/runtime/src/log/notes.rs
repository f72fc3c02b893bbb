//! Writes to the stream that all threads share.

use std::fmt;

use bytemuck::Zeroable;
use inspector_bounded::Bounded;
use inspector_format::note::{MAX_NOTE_BYTES, Note};

use crate::sys::lock::Lock;
use crate::sys::text::Text;
use crate::world::{layout, world};

#[derive(Zeroable)]
pub struct Notes(Lock<Bounded<u8, MAX_NOTE_BYTES>>);

pub fn note(note: Note<'_>) {
    let mut encoded = world().notes.0.lock();
    encoded.clear();
    note.encode(&mut *encoded);
    super::send(&layout().channel.notes, &encoded);
}

pub fn warn(message: fmt::Arguments<'_>) {
    note(Note::Warning { text: Text::of(message).as_bytes() });
}
