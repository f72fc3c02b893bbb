//! Puts recordings through every reader. `docs/testing.md` says how to run it.
//!
//! A fuzzer cannot forge checksums. So a mutation changes the contents of one chunk and writes the file anew, and what
//! it finds is a recording that `inspector` can be run on.

#![no_main]

#[path = "../../crates/export/tests/output/exercise.rs"]
mod exercise;

use std::io::{self, sink};

use inspector_analysis::target::Target;
use inspector_analysis::{diff, races, sharing, taint, why};
use inspector_format::container::{ChunkKind, Packed, Recording, Writer};
use inspector_graph::{DataFlow, Graph};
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

fn show(report: &impl ToString) {
    assert!(!report.to_string().contains(|c: char| c.is_control() && c != '\n'));
}

fn analyse(file: &[u8]) -> Option<()> {
    let quiet = &mut |_, _| {};
    let recording = Recording::from_bytes(file.to_vec()).ok()?;
    let graph = Graph::build(&recording, None, quiet).ok()?;
    let data = DataFlow::build(&recording, &graph, quiet).ok()?;

    static FIRST: std::sync::OnceLock<Vec<u8>> = std::sync::OnceLock::new();
    let first = Recording::from_bytes(FIRST.get_or_init(|| file.to_vec()).clone()).ok()?;
    show(&diff::compare(Default::default(), [&Graph::build(&first, None, quiet).ok()?, &graph]));

    if let Some(variable) = graph.symbols.modules.first().and_then(|module| module.variables.last()) {
        let (name, notes) = Default::default();
        let target = Target { name, address: variable.address, size: 128, is_size_guessed: false, notes };
        show(&why::answer(&recording, &graph, &why::Question { target, at: None, slice: Some((3, &data)) }, quiet));
    }
    let paths: Vec<_> = graph.process.files.iter().take(2).map(|file| file.path.clone().into()).collect();
    show(&taint::Report::new(&recording, &graph, &taint::Sources::new(&graph, &paths), true, quiet).ok()?);
    show(&sharing::Report::new(&recording, &graph, 2, quiet).ok()?);
    let options = races::Options { suspicions: true, ..Default::default() };
    let races = races::Report::new(&recording, &graph, &options, quiet).ok()?;
    show(&races);
    races.write_sarif("/".as_ref(), &mut sink()).ok()
}

fuzz_target!(|file: &[u8]| {
    exercise::exercise(file.to_vec());
    analyse(file);
});
