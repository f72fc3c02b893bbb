//! Answers name things as the source does: variables, allocation sites, files and lines.

use anyhow::{Context, Result, ensure};

use crate::harness::{EdgeKind, Graph, Mode, Product, Program, RECORDING, Scratch, Suite, source};

pub fn register(suite: &mut Suite) {
    for mode in [Mode::AUTO, Mode::SHARED, Mode::EXACT] {
        suite.add(format!("labels::from_input_to_output::{}", mode.name()), move |scratch| pipeline(scratch, mode));
    }
    suite.add("labels::switching_instruction", switching_instruction);
    suite.add("labels::untouched_by_the_kernel", untouched_by_the_kernel);
}

/// `name.c:12`, for the first line of a source that contains `text`.
pub fn place_of(relative: &str, text: &str) -> Result<String> {
    let line = std::fs::read_to_string(source(relative))?.lines().position(|line| line.contains(text));
    Ok(format!("{}:{}", relative.rsplit('/').next().unwrap_or(relative), line.context("no such line")? + 1))
}

/// The program is deleted first, as if the recording had been moved to another machine.
fn pipeline(scratch: &Scratch, mode: Mode) -> Result<()> {
    let product = Product::new(scratch);
    let program = scratch.install(&Program::build("subjects/pipeline.c")?.path, "pipeline")?;
    scratch.write("source.txt", [b'a'; 3 * 4096])?;
    product.run(mode, [&program])?.finish()?.succeeded()?;
    std::fs::remove_file(program)?;
    let graph = Graph::read(&product)?;
    let site = place_of("subjects/pipeline.c", "the allocation site")?;
    for (writer, reader, label) in [(1, 2, site.as_str()), (2, 3, "checksum")] {
        let edges = graph.edges(EdgeKind::Data).filter(|edge| (edge.from.thread, edge.to.thread) == (writer, reader));
        let labels: Vec<_> = edges.flat_map(|edge| &edge.symbols).collect();
        ensure!(labels.iter().any(|name| name.contains(label)), "T{writer} to T{reader} has {labels:?}, not {label}");
    }
    for (transfers, file, thread, length) in
        [(&graph.inputs, "/source.txt", 1, 3 * 4096), (&graph.outputs, "/result.txt", 3, 8)]
    {
        let found = transfers.iter().find(|transfer| transfer.path.ends_with(file));
        let facts = found.map(|transfer| (transfer.node.thread, transfer.offset, transfer.length));
        ensure!(
            facts == Some((thread, Some(0), length)),
            "T{thread} moved {length} bytes of {file}, not {transfers:?}"
        );
    }
    Ok(())
}

/// The part of a buffer that a system call did not write keeps its writer.
fn untouched_by_the_kernel(scratch: &Scratch) -> Result<()> {
    let product = Product::new(scratch);
    product.run(Mode::EXACT, Program::build("subjects/untouched.c")?.command(&[]))?.finish()?.succeeded()?;
    let graph = Graph::read(&product)?;
    let edges = graph.edges(EdgeKind::Data).filter(|edge| (edge.from.thread, edge.to.thread) == (1, 2));
    let labels: Vec<_> = edges.flat_map(|edge| &edge.symbols).collect();
    for buffer in ["unslept", "status", "address", "option", "control"] {
        ensure!(labels.iter().any(|name| name.contains(buffer)), "T1 to T2 has {labels:?}, not {buffer}");
    }
    Ok(())
}

fn switching_instruction(scratch: &Scratch) -> Result<()> {
    const PROGRAM: &str = "programs/switch/atomic_counter.c";
    let product = Product::new(scratch);
    product.run(Mode::AUTO, Program::build(PROGRAM)?.command(&[]))?.finish()?.succeeded()?;
    let (info, place) = (product.ask(&["info", RECORDING])?, place_of(PROGRAM, "__atomic_fetch_add")?);
    info.expect(info.text().contains(&place), &place)
}
