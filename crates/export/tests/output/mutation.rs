//! Damaged recordings cause no panic, no hang and no great use of memory.

use std::time::{Duration, Instant};

use fastrand::Rng;
use inspector_format::wire::{Sink, Source};

use crate::examples;
use crate::exercise::exercise;
use crate::script::Script;
use crate::simulation::{Shape, Simulation};

const ROUNDS: u64 = 12_000;
const MOST_TIME_FOR_ONE: Duration = Duration::from_secs(10);
/// For the whole test process.
const MOST_KILOBYTES: u64 = 1 << 20;

fn mutate(bytes: &mut Vec<u8>, rng: &mut Rng) {
    if bytes.is_empty() {
        return;
    }
    let at = rng.usize(..bytes.len());
    let stretch = at..(at + rng.usize(1..40)).min(bytes.len());
    match rng.u8(..6) {
        0 => bytes[at] ^= 1 << rng.u8(..8),
        1 => bytes[at] = rng.u8(..24),
        2 => drop(bytes.drain(stretch)),
        3 => drop(bytes.splice(at..at, bytes[stretch].repeat(rng.usize(1..20)))),
        // A whole number is replaced, so the records after it still decode.
        _ => {
            let mut rest = Source(&bytes[at..]);
            let end = rest.varint().map_or(at, |_| bytes.len() - rest.0.len());
            let mut number = Vec::new();
            number.varint(
                [0, 1 << 50, 1 << 63, u64::MAX, u64::MAX - 1, u32::MAX.into(), rng.u64(..) >> rng.u8(..64)]
                    [rng.usize(..7)],
            );
            bytes.splice(at..end, number);
        }
    }
}

/// Mostly with right checksums, so that the damage reaches the builder.
fn mutant(mut script: Script, rng: &mut Rng) -> Vec<u8> {
    for _ in 0..rng.u8(1..4) {
        let stream = rng.usize(..script.streams.len());
        match rng.u8(..8) {
            0 => mutate(&mut script.notes, rng),
            1 => mutate(&mut script.symbols, rng),
            _ => mutate(&mut script.streams.values_mut().nth(stream).unwrap().1[0], rng),
        }
    }
    let mut file = script.bytes();
    if rng.u8(..8) == 0 {
        mutate(&mut file, rng);
    }
    file
}

fn peak_kilobytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

#[test]
fn mutated_recordings_are_read_or_refused() {
    let random = |seed| Simulation::run(seed, Shape { threads: 7, steps: 200, racy: true }).script;
    let originals =
        [examples::hand_over(), examples::hostile(), examples::hostile(), examples::busy(7, 12), random(1), random(2)];
    let mut built = 0;
    for seed in 0..ROUNDS {
        let file = mutant(originals[seed as usize % originals.len()].clone(), &mut Rng::with_seed(seed));
        let start = Instant::now();
        let nodes = std::panic::catch_unwind(|| exercise(file)).unwrap_or_else(|_| panic!("seed {seed} panics"));
        assert!(start.elapsed() < MOST_TIME_FOR_ONE, "seed {seed} is slow");
        built += u64::from(nodes > Some(1));
    }
    assert!(built > ROUNDS / 2, "only {built} mutants reached the builder");
    assert!(peak_kilobytes() < MOST_KILOBYTES);
}
