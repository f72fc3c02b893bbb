//! The input files, made from a fixed seed the first time that they are needed.

use std::fs;
use std::path::Path;

use anyhow::Result;
use fastrand::Rng;

const VOCABULARY: f64 = 200_000.0;

pub fn create_if_known(folder: &Path, name: &str) -> Result<()> {
    let (megabytes, make): (usize, fn(usize) -> Vec<u8>) = match name {
        "noise.bin" => (300, noise),
        "large.txt" => (100, text),
        "medium.txt" => (25, text),
        _ => return Ok(()),
    };
    let (path, size) = (folder.join(name), megabytes * 1_000_000);
    if !path.metadata().is_ok_and(|metadata| metadata.len() == size as u64) {
        fs::write(path, make(size))?;
    }
    Ok(())
}

fn noise(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    Rng::with_seed(1).fill(&mut bytes);
    bytes
}

/// Lines of words whose frequency falls with their rank, as in prose. One word in a hundred is a `<link>`.
fn text(size: usize) -> Vec<u8> {
    let (mut random, mut text) = (Rng::with_seed(1), Vec::with_capacity(size + 16));
    while text.len() < size {
        let is_link = random.u8(..100) == 0;
        text.extend(is_link.then_some(b'<'));
        let rank = VOCABULARY.powf(random.f64()) as u64;
        // The rank's own digits keep words distinct, and its multiple makes them as long as real ones.
        for mut digits in [rank, rank * 31 % 17_576] {
            while digits > 0 {
                text.push(b'a' + (digits % 26) as u8);
                digits /= 26;
            }
        }
        text.extend(is_link.then_some(b'>'));
        text.push(if random.u8(..8) == 0 { b'\n' } else { b' ' });
    }
    text.truncate(size);
    text
}
