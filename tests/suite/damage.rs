//! A real recording that was cut or damaged gives what is intact, marked incomplete, or a clear error.

use anyhow::{Context, Result, ensure};
use inspector_format::container::{MAGIC, VERSION};
use nix::sys::resource::Resource;
use serde_json::Value;

use crate::harness::{Mode, Product, Program, RECORDING, Scratch, Suite};

const ROUNDS: usize = 15;

pub fn register(suite: &mut Suite) {
    suite.add("damage::truncated", |scratch| {
        damaged(scratch, |bytes, random| bytes.truncate(random.usize(..bytes.len())))
    });
    suite.add("damage::bit_flipped", |scratch| {
        damaged(scratch, |bytes, random| {
            let place = random.usize(..bytes.len());
            bytes[place] ^= 1 << random.u8(..8);
        })
    });
    suite.add("damage::other_kinds", |scratch| {
        named_as(scratch, b"hello\n", "text")?;
        named_as(scratch, b"", "empty")?;
        named_as(scratch, &std::fs::read("/bin/true")?, "ELF")
    });
    suite.add("damage::newer_version", |scratch| {
        let header = [&MAGIC[..], &(VERSION + 1).to_le_bytes(), &[0; 6]].concat();
        named_as(scratch, &header, "newer")
    });
}

fn damaged(scratch: &Scratch, damage: fn(&mut Vec<u8>, &mut fastrand::Rng)) -> Result<()> {
    let product = Product::new(scratch);
    product.run(Mode::AUTO, Program::build("programs/sync/cond_queue.c")?.command(&[]))?.finish()?.succeeded()?;
    let (intact, mut random) = (std::fs::read(scratch.path(RECORDING))?, fastrand::Rng::with_seed(1));
    let mut salvaged = false;
    for _ in 0..ROUNDS {
        let mut bytes = intact.clone();
        damage(&mut bytes, &mut random);
        scratch.write("damaged.cpg", bytes)?;
        for command in
            [["info", "damaged.cpg", "--json"], ["graph", "damaged.cpg", "--dot"], ["graph", "damaged.cpg", "--html"]]
        {
            let outcome = product.inspector(&command)?.limit(Resource::RLIMIT_AS, 1 << 30).finish()?;
            if !outcome.status.success() {
                outcome
                    .expect(outcome.status.code() == Some(2) && outcome.stderr.contains("damaged.cpg"), "an error")?;
            } else if command[0] == "info" {
                let info: Value = serde_json::from_slice(&outcome.stdout)?;
                outcome.expect(info["complete"] == false, "it to be marked incomplete")?;
                salvaged |= info["nodes"].as_u64().context("no count of nodes")? > 0;
            }
        }
    }
    ensure!(salvaged, "no damaged copy gave a single node");
    Ok(())
}

fn named_as(scratch: &Scratch, contents: &[u8], kind: &str) -> Result<()> {
    scratch.write("file.cpg", contents)?;
    let outcome = Product::new(scratch).inspector(&["info", "file.cpg"])?.finish()?;
    outcome
        .expect(outcome.status.code() == Some(2) && outcome.stderr.contains(kind), &format!("an error with \"{kind}\""))
}
