//! Puts a file through every reader. A test of the command line includes this too, so that it keeps compiling.

#[path = "../../crates/export/tests/output/exercise.rs"]
mod exercise;

use std::io::sink;
use std::path::Path;
use std::sync::OnceLock;

use inspector_analysis::target::{Resolver, Target};
use inspector_analysis::{diff, races, sharing, taint, why};
use inspector_export::selection::Selection;
use inspector_format::container::Recording;
use inspector_graph::{DataFlow, Graph};
use inspector_replay::Replay;
use inspector_viewer::{Contents, Page};

fn show(report: &impl ToString) {
    assert!(!report.to_string().contains(|c: char| c.is_control() && c != '\n'));
}

/// `None` if one of them refuses the file.
pub fn read(file: &[u8]) -> Option<()> {
    exercise::exercise(file.to_vec())?;
    let quiet = &mut |_, _| {};
    let recording = Recording::from_bytes(file.to_vec()).ok()?;
    let (mut graph, data) = DataFlow::build_with_graph(&recording, None, quiet).ok()?;

    static FIRST: OnceLock<Vec<u8>> = OnceLock::new();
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

    let resolver = &Resolver { graph: &graph, debug_files: &|_| Err(String::new()) };
    let (selection, lookup) = (&Selection::all(&graph), &mut |_: &Path, _| Vec::new());
    let contents = Contents { recording: &recording, selection, data: &data, resolver, lookup, with_source: false };
    Page::new(contents, quiet).write(&mut sink()).unwrap();

    let replay =
        (graph.process.tracing.sample_period > 0).then(|| Replay::new(&recording, &graph, quiet).ok()).flatten();
    replay.iter().for_each(|replay| replay.add_sites(&mut graph.symbols, |_, _| Vec::new()));
    let options = races::Options { suspicions: true, suppressions: None, rebuilt: replay.as_ref() };
    let races = races::Report::new(&recording, &graph, &options, quiet).ok()?;
    show(&races);
    races.write_sarif("/".as_ref(), &mut sink()).ok()
}
