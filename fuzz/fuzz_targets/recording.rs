//! Puts recordings through every reader. `docs/testing.md` says how to run it.
//!
//! A fuzzer cannot forge checksums. So a mutation changes the contents of one chunk and writes the file anew, and what
//! it finds is a recording that `inspector` can be run on.

#![no_main]

mod readers;

use std::io;

use inspector_format::container::{ChunkKind, Packed, Writer};
use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate};

const FILE_HEADER_BYTES: usize = 16;
const CHUNK_HEADER_BYTES: usize = 20;
const ROOM_TO_GROW: usize = 256;

/// Each chunk's kind, stream and contents, as far as they can be read.
fn chunks(file: &[u8]) -> Vec<(u16, u32, Vec<u8>)> {
    let mut rest = file.get(FILE_HEADER_BYTES..).unwrap_or_default();
    let next = || {
        let stored = u32::from_le_bytes(*rest.get(8..)?.first_chunk()?);
        let chunk = Packed::of(rest.split_off(..CHUNK_HEADER_BYTES + stored as usize)?)?;
        Some((chunk.kind()? as u16, chunk.stream(), chunk.unpack().ok()?))
    };
    std::iter::from_fn(next).collect()
}

fn mutant(file: &[u8], random: &mut fastrand::Rng) -> io::Result<Vec<u8>> {
    let mut chunks = chunks(file);
    let index = random.choice(0..chunks.len()).ok_or(io::ErrorKind::InvalidData)?;
    match random.u8(..32) {
        0 => drop(chunks.remove(index)),
        1 => chunks.insert(random.usize(..chunks.len()), chunks[index].clone()),
        2 => chunks.insert(index, (ChunkKind::Cut as u16, 0, (0..16).map(|_| random.u8(..3)).collect())),
        _ => {
            let contents = &mut chunks[index].2;
            let size = contents.len();
            contents.resize(size + ROOM_TO_GROW, 0);
            let size = fuzzer_mutate(contents, size, size + ROOM_TO_GROW);
            contents.truncate(size);
        }
    }
    let mut writer = Writer::new(Vec::new(), true)?;
    chunks.iter().try_for_each(|(kind, stream, contents)| writer.chunk(*kind, *stream, contents))?;
    Ok(writer.into_inner())
}

fuzz_mutator!(|data: &mut [u8], size: usize, most: usize, seed: u32| {
    match mutant(&data[..size], &mut fastrand::Rng::with_seed(seed.into())) {
        Ok(file) if file.len() <= most => {
            data[..file.len()].copy_from_slice(&file);
            file.len()
        }
        _ => size.min(most),
    }
});

fuzz_target!(|file: &[u8]| {
    readers::read(file);
});
