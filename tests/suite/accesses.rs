//! The tracer logs exactly the bytes that each kind of instruction reads and writes.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use inspector_format::container::Recording;
use inspector_format::event::{Access, Event, EventCodec};
use inspector_format::wire::Source;

use crate::harness::{Mode, Product, Program, RECORDING, Scratch, Suite};

pub fn register(suite: &mut Suite) {
    suite.add("accesses::writes", |scratch| check(scratch, Mode::Record(&["--accesses", "writes"]), false));
    suite.add("accesses::all", |scratch| check(scratch, Mode::Record(&["--accesses", "all"]), true));
    for mode in [Mode::Record(&["--accesses", "all"]), Mode::Record(&["--accesses", "sample:1000"])] {
        suite.add(format!("accesses::blocks::{}", mode.name()), move |scratch| blocks_keep_their_place(scratch, mode));
    }
}

fn each_event(scratch: &Scratch, mut visit: impl FnMut(Event<'_>)) -> Result<()> {
    let recording = Recording::open(&scratch.path(RECORDING))?;
    for chunks in recording.images[0].streams.values() {
        let mut codec = EventCodec::new();
        for chunk in chunks {
            let bytes = recording.read(chunk)?;
            let mut source = Source(&bytes);
            while !source.0.is_empty() {
                visit(codec.decode(&mut source)?);
            }
        }
    }
    Ok(())
}

/// Each byte's address, and whether it was written.
fn logged(scratch: &Scratch) -> Result<BTreeSet<(u64, bool)>> {
    let mut logged = BTreeSet::new();
    each_event(scratch, |event| {
        if let Event::Accessed { address, access, bytes, .. } = event {
            for (line, bits) in bytes.lines() {
                let members = (0..64).filter(|byte| bits >> byte & 1 != 0);
                logged.extend(members.map(|byte| (address + line as u64 * 64 + byte, access == Access::Write)));
            }
        }
    })?;
    Ok(logged)
}

/// A block that seems to be taken too early hides what other threads did with it meanwhile.
fn blocks_keep_their_place(scratch: &Scratch, mode: Mode) -> Result<()> {
    let command = Program::build("subjects/atomics_and_blocks.c")?.command(&[]);
    Product::new(scratch).run(mode, command)?.finish()?.succeeded()?;
    let mut order = String::new();
    each_event(scratch, |event| match event {
        Event::Atomic { size: 1, .. } => order.push('a'),
        Event::Allocate { size: 77, .. } => order.push('b'),
        _ => {}
    })?;
    ensure!(order == "ab".repeat(3000), "atomics and blocks do not alternate: {order}");
    Ok(())
}

fn check(scratch: &Scratch, mode: Mode, has_reads: bool) -> Result<()> {
    let command = Program::build("subjects/accesses.c")?.command(&[]);
    let outcome = Product::new(scratch).run(mode, command)?.finish()?.succeeded()?;
    let (logged, mut expected, mut rows) = (logged(scratch)?, BTreeSet::new(), None);
    for line in String::from_utf8(outcome.stdout)?.lines() {
        let [name, kind, start, length] = line.split(' ').collect::<Vec<_>>()[..] else { bail!("cannot parse {line}") };
        let bytes = start.parse::<u64>()?..start.parse::<u64>()? + length.parse::<u64>()?;
        if kind == "-" {
            rows = Some(bytes);
        } else if kind == "w" || has_reads {
            for byte in bytes.map(|address| (address, kind == "w")) {
                ensure!(logged.contains(&byte), "the access `{name}` is not logged at {byte:x?}");
                expected.insert(byte);
            }
        }
    }
    let rows = rows.context("the program did not print its rows")?;
    let invented: Vec<_> = logged.difference(&expected).filter(|(address, _)| rows.contains(address)).collect();
    ensure!(invented.is_empty(), "in the rows at {:#x}, these were never accessed: {invented:x?}", rows.start);
    Ok(())
}
