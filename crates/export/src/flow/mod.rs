//! What `inspector flow` prints: each instruction's address, or each node's calls and source lines.

mod addresses;
mod code;
mod outline;
mod tree;

use std::io::{self, Write};

use inspector_pt::decode::{Decoder, Gap, Trace};
use serde::Serialize;

pub use self::addresses::write_addresses;
use self::code::Code;
pub use self::code::Lookup;
use self::outline::Entry;
pub use self::outline::Options;
use self::tree::Tree;
use crate::json_text::write_compact;
use crate::units::{counted, grouped};

/// The gaps that an answer has.
#[derive(Debug, Clone, Copy, Default)]
pub struct Gaps {
    pub count: u64,
    pub first: Option<Gap>,
}

impl Gaps {
    fn add(&mut self, more: Self) {
        *self = Self { count: self.count + more.count, first: self.first.or(more.first) };
    }

    fn note(&mut self, gap: Gap) {
        self.add(Self { count: 1, first: Some(gap) });
    }

    pub fn sentence(&self) -> Option<String> {
        let lead = if self.count == 1 { "" } else { "at the first, " };
        self.first.map(|first| format!("the flow has {}: {lead}{first}", counted(self.count, "gap")))
    }
}

/// What to call a node.
#[derive(Debug, Clone, Serialize)]
pub struct Heading {
    pub id: String,
    pub thread: u32,
    /// What ends it, or whose it is.
    pub about: Option<String>,
}

#[derive(Serialize)]
struct NodeFlow {
    #[serde(flatten)]
    heading: Heading,
    instructions: u64,
    branches: u64,
    gaps: u64,
    flow: Vec<Entry>,
}

impl NodeFlow {
    fn write_text(&self, output: &mut impl Write) -> io::Result<()> {
        let Heading { id, about, .. } = &self.heading;
        let branches = format!("{} branch{}", grouped(self.branches), if self.branches == 1 { "" } else { "es" });
        let about = about.as_ref().map_or(String::new(), |about| format!("; {about}"));
        let heading = format!("{id}: {}, {branches}{about}", counted(self.instructions, "instruction"));
        writeln!(output, "{}", inspector_graph::text::printable(&heading))?;
        self.flow.iter().try_for_each(|entry| entry.write_text(output, 1))
    }
}

/// Writes the calls and lines of `nodes`, which are numbered as the trace's labels are.
pub fn write_outline(
    output: &mut impl Write,
    trace: &Trace,
    nodes: impl Iterator<Item = u32>,
    heading: impl Fn(u32) -> Heading,
    lookup: Lookup<'_>,
    options: Options,
) -> io::Result<Gaps> {
    let (order, mut decoder, mut code) = (trace.in_order(), Decoder::new(trace), Code::new(trace, lookup));
    let mut gaps = Gaps::default();
    output.write_all(if options.json { b"{\"nodes\":[" } else { b"" })?;
    for (position, node) in nodes.enumerate() {
        let (heading, mut tree) = (heading(node), Tree::new(&mut code));
        for &index in trace.of_node(&order, node) {
            tree.code.show(trace.pieces[index].label);
            decoder.decode(index, &mut tree);
        }
        gaps.add(tree.gaps);
        let Tree { instructions, branches, gaps: Gaps { count, .. }, .. } = tree;
        let flow = NodeFlow { heading, instructions, branches, gaps: count, flow: outline::of(&tree, options) };
        if options.json {
            output.write_all(if position == 0 { b"\n" } else { b",\n" })?;
            write_compact(output, &flow)?;
        } else {
            output.write_all(if position == 0 { b"" } else { b"\n" })?;
            flow.write_text(output)?;
        }
    }
    output.write_all(if options.json { b"]}\n" } else { b"" })?;
    Ok(gaps)
}
