//! The graph as a picture for Graphviz: a lane for each thread, folded to a size that can be read.

mod arrows;
mod fold;
mod legend;
mod text;

use std::cmp::Reverse;
use std::io::{self, Write};

use inspector_format::event::INTERRUPTED;
use inspector_format::sync_op::Effect;
use inspector_graph::text::base_name;
use inspector_graph::{DataFlow, Graph, Label, LabelId, NodeId, Span};

use self::arrows::{Arrows, DataArrow, FileKey, Gatherer};
use self::fold::{Contents, Folding, length};
use self::text::quoted;
use crate::names::Names;
use crate::selection::Selection;
use crate::units::{bytes, counted, grouped};

const CONTROL: &str = "#777777";
const SYNC: &str = "#0072b2";
const DATA: &str = "#00794f";
const UNORDERED: &str = "#d5400a";
const FILE: &str = "#8a5a00";

/// The names on one arrow.
const MOST_NAMES: usize = 2;

/// How much is drawn before the rest is folded.
#[derive(Debug, Clone, Copy)]
pub struct Options {
    pub most_nodes: usize,
    pub most_threads: usize,
    /// Arrows for data edges, and as many again for the sync edges of folded boxes.
    pub most_arrows: usize,
    /// Whether to draw what a thread passes to itself on its own stack.
    pub own_stack: bool,
}

impl Options {
    pub const DEFAULT: Self = Self { most_nodes: 36, most_threads: 5, most_arrows: 20, own_stack: false };
}

struct Picture<'a> {
    graph: &'a Graph,
    data: &'a DataFlow,
    names: Names<'a>,
    folding: &'a Folding<'a>,
}

pub fn write(output: &mut impl Write, selection: &Selection<'_>, data: &DataFlow, options: &Options) -> io::Result<()> {
    let graph = selection.graph;
    let folding = Folding::new(selection, options.most_nodes, options.most_threads);
    let arrows = Gatherer { selection, folding: &folding, options }.gather(data);
    let notes = legend::notes(graph, &folding, &arrows);
    let picture = Picture { graph, data, names: Names::new(graph, data), folding: &folding };

    writeln!(output, "digraph provenance {{")?;
    writeln!(output, "  graph [newrank=true, ranksep=0.3, nodesep=0.15, pad=0.2, fontname=Helvetica, fontsize=11];")?;
    writeln!(
        output,
        "  node [shape=box, style=\"rounded,filled\", fillcolor=white, fontname=Helvetica, fontsize=10];"
    )?;
    writeln!(output, "  edge [fontname=Helvetica, fontsize=9, arrowsize=0.7];")?;
    picture.write_lanes(output, selection.kinds.control)?;
    picture.write_sync(output, &arrows)?;
    picture.write_data(output, &arrows)?;
    picture.write_files(output, &arrows)?;
    legend::write(output, &notes)?;
    writeln!(output, "}}")
}

fn line_style(exact: bool) -> &'static str {
    if exact { "solid" } else { "dashed" }
}

impl Picture<'_> {
    fn id(&self, place: usize) -> String {
        format!("\"{}\"", self.graph.name(self.folding.boxes[place].first()))
    }

    /// An arrow that points back in time, as one between folded runs can, must not pull its boxes out of order.
    fn arrow(&self, from: usize, to: usize) -> String {
        let start = |place: usize| (self.graph.node(self.folding.boxes[place].first()).start, place);
        let (from_id, to_id) = (self.id(from), self.id(to));
        if start(from) < start(to) {
            format!("  {from_id} -> {to_id} [")
        } else {
            format!("  {to_id} -> {from_id} [dir=back, ")
        }
    }

    fn write_lanes(&self, output: &mut impl Write, control: bool) -> io::Result<()> {
        for (index, lane) in self.folding.lanes.iter().enumerate() {
            let first = self.folding.boxes[lane.start];
            writeln!(output, "  subgraph cluster_{index} {{")?;
            writeln!(output, "    label={}; style=filled; color=\"#f0f2f5\";", quoted(self.lane_title(first)))?;
            for place in lane.clone() {
                let lines = self.box_text(self.folding.boxes[place]);
                let shape = if self.folding.boxes[place].is_folded() {
                    ", shape=box3d, style=filled, fillcolor=\"#dfe3ea\""
                } else {
                    ""
                };
                writeln!(output, "    {} [label={}, group=lane{index}{shape}];", self.id(place), quoted(lines))?;
            }
            // Without control edges, invisible ones keep the lane in order.
            let style = if control && matches!(first, Contents::Nodes(_)) { "bold" } else { "invis" };
            for place in lane.start + 1..lane.end {
                let (from, to) = (self.id(place - 1), self.id(place));
                writeln!(
                    output,
                    "    {from} -> {to} [class=control, color=\"{CONTROL}\", style={style}, weight=100];"
                )?;
            }
            writeln!(output, "  }}")?;
        }
        Ok(())
    }

    fn lane_title(&self, first: Contents) -> Vec<String> {
        let Contents::Nodes(span) = first else { return vec!["Other threads".to_owned()] };
        let thread = self.graph.thread_of(span.first);
        let main = (thread.number == 0).then(|| base_name(&self.graph.process.program).to_owned());
        let routine =
            || self.names.place(thread.routine).map(|place| place.function.clone().unwrap_or_else(|| place.brief()));
        let name = self.graph.process.thread_names.get(&thread.number).cloned().or(main).or_else(routine);
        [format!("Thread {}", thread.number)].into_iter().chain(name).collect()
    }

    fn span_name(&self, span: Span) -> String {
        let first = self.graph.name(span.first);
        if span.is_single() { first.to_string() } else { format!("{first}–{}", self.graph.name(span.last).index) }
    }

    fn box_text(&self, contents: Contents) -> Vec<String> {
        match contents {
            Contents::Nodes(span) if span.is_single() => {
                let node = span.first;
                let after = self.graph.predecessor(node).and_then(|before| self.call_text(before));
                let mut lines = vec![
                    self.span_name(span),
                    after.map_or("thread starts".to_owned(), |call| format!("after {call}")),
                ];
                let ended = self.graph.thread_of(node).end.is_some();
                lines.push(match self.call_text(node) {
                    Some(call) => format!("until {call}"),
                    None => if ended { "thread ends" } else { "recording stops" }.to_owned(),
                });
                let line = |call: Option<inspector_graph::Call>| self.names.place(call?.site);
                let (start, end) = (line(self.graph.starting_call(node)), line(self.graph.node(node).call));
                lines.extend(match (start, end) {
                    (Some(start), Some(end)) => {
                        Some(match end.line.filter(|_| start.line.is_some() && start.file == end.file) {
                            Some(line) => format!("{} → {line}", start.brief()),
                            None => format!("{} → {}", start.brief(), end.brief()),
                        })
                    }
                    (Some(start), None) => Some(format!("{} →", start.brief())),
                    (None, end) => end.map(|end| format!("→ {}", end.brief())),
                });
                lines
            }
            Contents::Nodes(span) => vec![self.span_name(span), format!("{} nodes", grouped(length(span)))],
            Contents::Crowd { lowest_thread, highest_thread, threads, nodes, .. } => {
                let title = if threads == 1 {
                    format!("T{lowest_thread}")
                } else {
                    format!("{} of T{lowest_thread} to T{highest_thread}", grouped(threads))
                };
                vec![title, counted(nodes, "node")]
            }
        }
    }

    /// The call that ends `node`. Only a variable or a thread has a name short enough to go with it.
    fn call_text(&self, node: NodeId) -> Option<String> {
        let call = self.graph.node(node).call?;
        let label = self.data.object_label(self.graph, node).map(|label| self.data.labels()[label.0 as usize]);
        let is_short =
            matches!(label, Some(Label::Variable { .. })) || matches!(call.op.effect(), Effect::Create | Effect::Join);
        let object =
            self.names.object(node).filter(|_| is_short).unwrap_or_else(|| format!("…{:04x}", call.object & 0xffff));
        let outcome = match call.error {
            Some(0) => "",
            None => ", unfinished",
            Some(INTERRUPTED) => ", interrupted",
            Some(_) => ", failed",
        };
        Some(format!("{}({object}){outcome}", call.op.name().trim_start_matches("pthread_")))
    }

    fn write_sync(&self, output: &mut impl Write, arrows: &Arrows) -> io::Result<()> {
        let look = format!("class=sync, color=\"{SYNC}\"");
        for (&(from, to), &both_ways) in &arrows.sync {
            writeln!(output, "{}{look}{}];", self.arrow(from, to), if both_ways { ", dir=both" } else { "" })?;
        }
        for (index, (arriving, leaving)) in arrows.meetings.iter().enumerate() {
            writeln!(
                output,
                "  meeting{index} [label=\"all meet\", shape=oval, height=0.2, color=\"{SYNC}\", fontcolor=\"{SYNC}\"];"
            )?;
            arriving
                .iter()
                .try_for_each(|&from| writeln!(output, "  {} -> meeting{index} [{look}];", self.id(from)))?;
            leaving.iter().try_for_each(|&to| writeln!(output, "  meeting{index} -> {} [{look}];", self.id(to)))?;
        }
        Ok(())
    }

    fn write_data(&self, output: &mut impl Write, arrows: &Arrows) -> io::Result<()> {
        for (key, arrow) in &arrows.data {
            let (colour, style) = (if key.unordered { UNORDERED } else { DATA }, line_style(arrow.exact));
            let (start, label) = (self.arrow(key.from, key.to), quoted(self.data_text(arrow)));
            writeln!(
                output,
                "{start}class=data, color=\"{colour}\", fontcolor=\"{colour}\", style={style}, label={label}];"
            )?;
        }
        Ok(())
    }

    fn data_text(&self, arrow: &DataArrow) -> Vec<String> {
        let mut labels: Vec<_> = arrow.labels.iter().collect();
        labels.sort_by_key(|&(_, weight)| Reverse(weight));
        let mut seen = std::collections::HashSet::new();
        labels.retain(|&(&label, _)| seen.insert(self.names.label(label)));
        let name = |&(&label, &(hit, _)): &(&LabelId, &(bool, u64))| {
            let name = match self.data.labels()[label.0 as usize] {
                Label::Block { site, by_libc: false } => {
                    self.names.place(site).map(|place| format!("heap {}", place.brief()))
                }
                _ => None,
            };
            let name = name.unwrap_or_else(|| self.names.label(label).to_owned());
            if hit { name } else { format!("({name})") }
        };
        let mut lines: Vec<String> = labels.iter().take(MOST_NAMES).map(name).collect();
        lines.extend((labels.len() > MOST_NAMES).then(|| format!("and {} more", labels.len() - MOST_NAMES)));
        if let Some((from, to)) = arrow.ends.filter(|_| arrow.edges == 1) {
            lines.extend((!from.is_single()).then(|| format!("written in {}", self.span_name(from))));
            lines.extend((!to.is_single()).then(|| format!("read in {}", self.span_name(to))));
        }
        lines
    }

    fn write_files(&self, output: &mut impl Write, arrows: &Arrows) -> io::Result<()> {
        let mut declared = None;
        for (&FileKey { is_output, file, place }, arrow) in &arrows.files {
            let id = format!(
                "{}_{}",
                if is_output { "output" } else { "input" },
                file.map_or("rest".to_owned(), |file| file.to_string())
            );
            if declared.replace((is_output, file)) != Some((is_output, file)) {
                let path = file.map_or("other files", |file| &self.graph.process.files[file as usize].path);
                let look = format!("shape=note, style=filled, fillcolor=\"#fff3d6\", color=\"{FILE}\"");
                writeln!(output, "  {id} [label={}, {look}];", quoted([path]))?;
            }
            let (from, to) = if is_output { (self.id(place), id) } else { (id, self.id(place)) };
            let offset = arrow.offset.filter(|&offset| offset > 0).map(|offset| format!("at {}", grouped(offset)));
            let (label, style) = (quoted([bytes(arrow.bytes)].into_iter().chain(offset)), line_style(arrow.exact));
            writeln!(
                output,
                "  {from} -> {to} [class=file, color=\"{FILE}\", fontcolor=\"{FILE}\", style={style}, label={label}];"
            )?;
        }
        Ok(())
    }
}
