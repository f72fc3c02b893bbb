//! Generated programs whose threads take turns at overlapping writes of many kinds, so each byte's last writer is known.

use std::fmt::Write;

use anyhow::{Result, ensure};

use super::{TRACED, why};
use crate::harness::{Mode, Product, Program, Scratch, Suite, setting};

const SIZE: usize = 3 * 4096;
const THREADS: usize = 3;
/// Each turn writes its own number to its bytes, so every write changes every byte.
const TURNS: usize = 120;

const PROLOGUE: &str = r#"#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
char arena[SIZE];
static sem_t turn[THREADS + 1];
#define STORE(size, at, byte) typedef char unit __attribute__((vector_size(size), aligned(1))); *(volatile unit *)(arena + at) = (unit){0} + byte
#define STRING(size, at, byte) char *to = arena + at; long count = size; __asm__ volatile("rep stosb" : "+D"(to), "+c"(count) : "a"(byte) : "memory")
#define FILL(size, at, byte) memset(arena + at, byte, size)
#define COPY(size, at, byte) char from[size]; memset(from, byte, size); memcpy(arena + at, from, size)
#define KERNEL(size, at, byte) char from[size]; int ends[2]; memset(from, byte, size); if (pipe(ends) || write(ends[1], from, size) != size || read(ends[0], arena + at, size) != size) abort()
"#;

pub fn register(suite: &mut Suite) {
    for seed in 0..setting("SEEDS").unwrap_or(2) {
        suite.add(format!("why::generated::{seed}"), move |scratch| check(scratch, seed));
    }
}

/// For each byte, its last writer's thread and line.
type Truth = Vec<Option<(usize, usize)>>;

fn generate(seed: u64) -> Result<(String, Truth)> {
    let mut random = fastrand::Rng::with_seed(seed);
    let threads: Vec<_> = (0..TURNS).map(|_| random.usize(1..=THREADS)).collect();
    let mut text = format!("#define SIZE {SIZE}\n#define THREADS {THREADS}\n{PROLOGUE}");
    let mut truth = vec![None; SIZE];
    for (turn, &thread) in threads.iter().enumerate() {
        let kind = ["STORE", "STORE", "STORE", "STRING", "FILL", "COPY", "KERNEL"][random.usize(..7)];
        let size = if kind == "STORE" { 1 << random.usize(..5) } else { random.usize(1..300) };
        // Around the ends of pages, where writes overlap and straddle.
        let at = 4096 * random.usize(1..=2) - 300 + random.usize(..400);
        truth[at..at + size].fill(Some((thread, text.lines().count() + 1)));
        writeln!(text, "static void turn{turn}(void) {{ {kind}({size}, {at}, {}); }}", turn + 1)?;
    }
    for thread in 1..=THREADS {
        writeln!(text, "static void *thread{thread}(void *unused) {{")?;
        for turn in (0..TURNS).filter(|&turn| threads[turn] == thread) {
            let next = threads.get(turn + 1).unwrap_or(&0);
            writeln!(text, "sem_wait(&turn[{thread}]); turn{turn}(); sem_post(&turn[{next}]);")?;
        }
        text += "return unused; }\n";
    }
    text += "int main(void) { pthread_t thread; for (int i = 0; i <= THREADS; i++) sem_init(&turn[i], 0, 0);\n";
    for thread in 1..=THREADS {
        writeln!(text, "pthread_create(&thread, NULL, thread{thread}, NULL);")?;
    }
    writeln!(text, "sem_post(&turn[{}]); sem_wait(&turn[0]); }}", threads[0])?;
    Ok((text, truth))
}

fn check(scratch: &Scratch, seed: u64) -> Result<()> {
    const TRACED_SHARED: Mode = Mode::Record(&["--accesses", "writes", "--memory", "shared"]);
    let (text, truth) = generate(seed)?;
    let program = Program::build_to(&scratch.write("turns.c", text)?, scratch.path("turns"), &[])?;
    let product = Product::new(scratch);
    for mode in [Mode::AUTO, Mode::EXACT, Mode::SHARED, TRACED, TRACED_SHARED] {
        product.run(mode, program.command(&[]))?.finish()?.succeeded()?;
        let (is_traced, mut seen) = (mode == TRACED || mode == TRACED_SHARED, 0);
        for part in why(&product, &["arena"])?.parts {
            let is_settled = matches!(&part.writers[..], [only] if only.exact) || part.status == "never written";
            for byte in part.ranges.iter().flat_map(|&(offset, length)| offset..offset + length) {
                let is_right = match truth[byte] {
                    Some((thread, line)) => part
                        .writers
                        .iter()
                        .any(|writer| writer.thread == thread && writer.line.map_or(!is_traced, |found| found == line)),
                    None => part.status != "written",
                };
                let is_precise_enough = is_settled || !is_traced && mode != Mode::EXACT;
                let mode = mode.name();
                ensure!(is_right && is_precise_enough, "in mode {mode}, byte {byte} is {:?}: {part:#?}", truth[byte]);
                seen += 1;
            }
        }
        ensure!(seen == SIZE, "the parts cover {seen} bytes");
    }
    Ok(())
}
