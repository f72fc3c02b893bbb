//! These tests need Graphviz.

use std::io::Write;
use std::process::{Command, Stdio};

use inspector_export::dot::{self, Options};
use inspector_export::selection::Selection;

use crate::examples;
use crate::script::Script;

/// The picture as SVG, which Graphviz must draw without a complaint.
fn draw(script: &Script) -> String {
    let built = script.build();
    let mut source = Vec::new();
    dot::write(&mut source, &Selection::all(&built.graph), &built.data, &Options::DEFAULT).unwrap();
    let mut command = Command::new("dot");
    command.arg("-Tsvg").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().expect("install Graphviz to run this test");
    child.stdin.take().unwrap().write_all(&source).unwrap();
    let output = child.wait_with_output().unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && complaints.lines().all(|line| line.starts_with("Fontconfig")), "{complaints}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn a_small_graph_is_drawn_whole() {
    let picture = draw(&examples::hand_over());
    for text in ["Thread 1", "Legend", ">after mutex_lock(lock)<", ">xy.c:10 → 13<", ">x<", ">y<", "/data/in.txt"] {
        assert!(picture.contains(text), "{text} is missing");
    }
    let count = |class: &str| picture.matches(&format!("class=\"{class}\"")).count();
    assert_eq!(["node", "edge control", "edge sync", "edge data", "edge file"].map(count), [10, 6, 3, 2, 2]);
    assert!(!picture.contains("Folded") && !picture.contains("stroke-dasharray"));
}

#[test]
fn a_large_graph_is_folded_and_says_so() {
    let picture = draw(&examples::busy(30, 5000));
    assert!(picture.matches("class=\"node\"").count() <= 50);
    for text in ["Folded: 26 threads into the last lane", "nodes into", "on the lesser arrows", "stroke-dasharray"] {
        assert!(picture.contains(text), "{text} is missing");
    }
}

#[test]
fn the_program_s_text_is_drawn_as_it_is() {
    assert!(draw(&examples::hostile()).contains(r">a&quot;b\N &amp;lt;&lt;/script&gt;\n\u{1b}[31m\xff<"));
}

/// The graph is large enough for its edges to be gathered in two threads.
#[test]
fn every_data_edge_that_is_not_drawn_is_counted() {
    let (built, mut source) = (examples::busy(4, 20_000).build(), Vec::new());
    let options = Options { most_arrows: 0, ..Options::DEFAULT };
    dot::write(&mut source, &Selection::all(&built.graph), &built.data, &options).unwrap();
    let source = String::from_utf8(source).unwrap();
    let count = |note: &str| note.split_once(" data edge")?.0.replace(',', "").parse::<usize>().ok();
    let counted: usize = source.split("Not drawn: ").filter_map(count).sum();
    assert!(counted >= 20_000);
    assert_eq!(counted, built.data.edges().count());
}
