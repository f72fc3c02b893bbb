//! What a generated program noted about its own accesses. `subjects/generated.h` writes the files.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result, bail, ensure};
use inspector_format::PAGE_SIZE;

use crate::harness::{NodeId, Scratch};

const WROTE: u64 = 0;
const READ: u64 = 1;
const READ_UNDER_MUTEX: u64 = 2;
const USED_STREAM: u64 = 3;
const ENDED: u64 = 4;

/// A read that saw the write of another node.
#[derive(Debug)]
pub struct Dependence {
    pub writer: NodeId,
    pub reader: NodeId,
    pub address: u64,
    pub under_mutex: bool,
}

#[derive(Default)]
pub struct Notes {
    pub dependences: Vec<Dependence>,
    pub pages: HashMap<NodeId, HashSet<u64>>,
    /// By thread.
    pub node_counts: Vec<usize>,
}

impl Notes {
    pub fn read(scratch: &Scratch, threads: usize) -> Result<Self> {
        let mut notes = Self::default();
        let (mut writes, mut reads) = (HashMap::new(), Vec::new());
        for thread in 0..threads {
            let bytes = std::fs::read(scratch.path(format!("notes.{thread}")))?;
            let words: Vec<_> = bytes.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word)).collect();
            for &[kind, index, address, value] in words.as_chunks().0 {
                let node = NodeId { thread, index: index as usize };
                match kind {
                    WROTE => ensure!(writes.insert(value, (node, address)).is_none(), "{value:#x} was written twice"),
                    READ | READ_UNDER_MUTEX if value != 0 => reads.push((node, address, value, kind)),
                    READ | READ_UNDER_MUTEX | USED_STREAM => {}
                    ENDED => {
                        notes.node_counts.push(node.index + 1);
                        continue;
                    }
                    _ => bail!("{node:?} left a note of kind {kind}"),
                }
                notes.pages.entry(node).or_default().insert(address / PAGE_SIZE);
            }
        }
        ensure!(notes.node_counts.len() == threads, "a thread's notes are cut short");
        for (reader, address, value, kind) in reads {
            let written = writes.get(&value).filter(|(_, place)| *place == address);
            let &(writer, _) =
                written.with_context(|| format!("{reader:?} read {value:#x}, which nobody wrote there"))?;
            if writer != reader {
                notes.dependences.push(Dependence { writer, reader, address, under_mutex: kind == READ_UNDER_MUTEX });
            }
        }
        let crossing = || notes.dependences.iter().filter(|found| found.writer.thread != found.reader.thread);
        let addresses: HashSet<_> = crossing().map(|found| found.address).collect();
        ensure!(addresses.len() > 100 && crossing().any(|found| found.under_mutex), "the program shares too little");
        Ok(notes)
    }
}
