//! The key to the picture, and what it leaves out.

use std::io::{self, Write};

use inspector_graph::Graph;

use super::arrows::Arrows;
use super::fold::{Contents, Folding, length};
use super::{CONTROL, DATA, FILE, SYNC, UNORDERED};
use crate::units::{counted, grouped};

const KEY: &[(&str, &str, &str)] = &[
    (CONTROL, "━━━►", "control: the thread's next node"),
    (SYNC, "───►", "sync: from a release to its acquire"),
    (DATA, "───►", "data: written there, and its page certainly read here"),
    (DATA, "- - - ►", "data, inexact: may have been written there or read here"),
    (UNORDERED, "───►", "data that no synchronisation orders (dashed if inexact)"),
    (FILE, "───►", "read from a file, or written to one (dashed if inexact)"),
];

/// Sentences on what is folded or not drawn. They hold none of the program's text.
pub fn notes(graph: &Graph, folding: &Folding<'_>, arrows: &Arrows) -> Vec<String> {
    let (mut runs, mut run_nodes, crowd) = (0, 0, folding.crowd as u64);
    for &contents in &folding.boxes {
        if let Contents::Nodes(span) = contents
            && !span.is_single()
        {
            (runs, run_nodes) = (runs + 1, run_nodes + length(span));
        }
    }
    let data_edges = |count| counted(count, "data edge");
    let notes = [
        (graph.damage.len() as u64, "The recording is incomplete: this is the part that is intact.".to_owned()),
        (
            runs,
            format!(
                "Folded: {} nodes into {}. See them with --nodes or --max-nodes.",
                grouped(run_nodes),
                counted(runs, "run")
            ),
        ),
        (
            crowd,
            format!(
                "Folded: {} into the last lane. See them with --threads or --max-threads.",
                counted(crowd, "thread")
            ),
        ),
        (
            arrows.folded_files as u64,
            format!("Folded: the {} with the fewest bytes.", counted(arrows.folded_files as u64, "file")),
        ),
        (
            arrows.omitted_sync as u64,
            format!(
                "Not drawn: {}. See them with --max-arrows.",
                counted(arrows.omitted_sync as u64, "lesser sync arrow")
            ),
        ),
        (arrows.inner_edges, format!("Not drawn: {} inside folded boxes.", data_edges(arrows.inner_edges))),
        (
            arrows.omitted_edges,
            format!(
                "Not drawn: {} on the lesser arrows. See them with --max-arrows.",
                data_edges(arrows.omitted_edges)
            ),
        ),
        (
            arrows.own_stack_edges,
            format!(
                "Not drawn: {} on a thread's own stack. See them with --own-stack.",
                data_edges(arrows.own_stack_edges)
            ),
        ),
    ];
    notes.into_iter().filter(|&(count, _)| count > 0).map(|(_, note)| note).collect()
}

pub fn write(output: &mut impl Write, notes: &[String]) -> io::Result<()> {
    let wide = |text: &str| format!("    <tr><td colspan=\"2\" align=\"left\">{text}</td></tr>");
    writeln!(
        output,
        "  label=<<table border=\"1\" color=\"#bbbbbb\" cellborder=\"0\" cellspacing=\"0\" cellpadding=\"3\">"
    )?;
    writeln!(output, "{}", wide("<b>Legend</b>"))?;
    writeln!(
        output,
        "{}",
        wide("A box is what a thread did between two synchronisation calls. Time runs down each lane.")
    )?;
    for (colour, sample, meaning) in KEY {
        writeln!(
            output,
            "    <tr><td><font color=\"{colour}\">{sample}</font></td><td align=\"left\">{meaning}</td></tr>"
        )?;
    }
    writeln!(
        output,
        "{}",
        wide("A name in brackets was written on a page that was read, but no read of it was seen.")
    )?;
    notes.iter().try_for_each(|note| writeln!(output, "{}", wide(&format!("<i>{note}</i>"))))?;
    writeln!(output, "  </table>>;")
}
