//! A program whose path is known, and the check that a trace of it decodes to that path.

use std::hint::black_box;
use std::io::{self, Write};
use std::process::ExitCode;

use inspector_export::{branches, flow};
use inspector_format::container::Recording;
use inspector_graph::Graph;

/// Few enough that their addresses fit in a pipe that nobody reads yet.
const STEPS: usize = 250;

#[inline(never)]
fn landmark<const NUMBER: u32>() {
    black_box(NUMBER);
}

/// In thread 1, calls landmarks in an order that takes conditional and indirect branches to follow, and prints the
/// address of each.
pub fn walk() -> ExitCode {
    let visit = || {
        let landmarks: [fn(); 3] = [landmark::<0>, landmark::<1>, landmark::<2>];
        let mut visited = String::new();
        for step in 0..STEPS {
            let choice = black_box(step * step / 7 % 4);
            if let Some(&landmark) = black_box(&landmarks).get(choice) {
                landmark();
                visited += &format!("{:x}\n", landmark as usize);
            }
        }
        io::stdout().write_all(visited.as_bytes())
    };
    if matches!(std::thread::spawn(visit).join(), Ok(Ok(()))) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// `output` is what [`walk`] printed while it was recorded.
pub fn check(recording: &Recording, output: &str) -> Result<(), String> {
    let graph = Graph::build(recording, None, &mut |_, _| {}).map_err(|error| error.to_string())?;
    let nodes = graph.thread_numbered(1).ok_or("the program's thread was not recorded")?.nodes;
    let trace =
        branches::load(recording, &graph, Some(nodes), &[], &mut |_, _| {}).map_err(|error| error.to_string())?;
    let mut text = Vec::new();
    let gaps = flow::write_addresses(&mut text, &trace, nodes.nodes().map(|node| node.0))
        .map_err(|error| error.to_string())?;

    let addresses = |text: &str| -> Vec<u64> {
        text.lines().filter_map(|line| u64::from_str_radix(line.trim_start_matches("0x"), 16).ok()).collect()
    };
    let (expected, mut decoded) = (addresses(output), addresses(&String::from_utf8_lossy(&text)));
    decoded.retain(|address| expected.contains(address));
    if decoded == expected && !expected.is_empty() {
        return Ok(());
    }
    let agreed = decoded.iter().zip(&expected).take_while(|(decoded, expected)| decoded == expected).count();
    let verdict = format!("the decoded path follows only {agreed} of the program's {} calls", expected.len());
    let causes = graph.process.warnings.iter().cloned().chain(gaps.sentence()).chain(trace.problems());
    Err([verdict].into_iter().chain(causes).collect::<Vec<_>>().join("; "))
}
