//! Run with `cargo fuzz run --sanitizer none recording`.
//!
//! A fuzzer cannot forge checksums. So an input that does not start like a recording is taken for the contents of its
//! chunks, and wrapped in a valid container. Real recordings make good seeds for the other inputs.

#![no_main]

#[path = "../../crates/export/tests/output/exercise.rs"]
mod exercise;

use inspector_format::container::{ChunkKind, MAGIC, Writer};
use inspector_format::event::{Event, EventCodec};

/// Separates the chunks of an input. Each starts with one byte that gives its kind or its stream.
const SEPARATOR: u8 = 0xfe;
const STREAMS: u32 = 4;

fn wrap(input: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut writer = Writer::new(Vec::new(), false)?;
    writer.image()?;
    // Each stream has a running thread, so that the first event that decodes already reaches the builder.
    for thread in 0..STREAMS {
        let (handle, stack) = (thread.into(), u64::from(thread) << 12);
        let start = Event::ThreadStart { thread, tid: 1, handle, stack, stack_size: 4096, routine: 0, stamp: 0 };
        let mut bytes = Vec::new();
        EventCodec::new().encode(&start, &mut bytes);
        writer.events(thread, &bytes)?;
    }
    for (&selector, payload) in input.split(|&byte| byte == SEPARATOR).filter_map(<[u8]>::split_first) {
        match selector % 16 {
            0 => writer.notes(payload)?,
            1 => writer.symbols(payload)?,
            2 => writer.chunk(ChunkKind::Clock as u16, 0, payload)?,
            3 => writer.chunk(ChunkKind::Trailer as u16, 0, payload)?,
            stream => writer.events(u32::from(stream) % STREAMS, payload)?,
        }
    }
    Ok(writer.into_inner())
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let file = if input.starts_with(&MAGIC[..2]) { Ok(input.to_vec()) } else { wrap(input) };
    if let Ok(file) = file {
        exercise::exercise(file);
    }
});
