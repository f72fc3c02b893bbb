//! The report for people: short, with what is left out counted.

use std::fmt::{self, Display, Formatter};

use inspector_export::json::Source;
use inspector_export::units::{self, counted, grouped, list};
use inspector_graph::text::printable;

use super::report::{Call, Carried, Nodes, Part, Report, SliceLink, Status, Writer};

const MOST_WRITERS: usize = 6;
const MOST_PARTS: usize = 12;
const MOST_DEPTHS: usize = 8;
const MOST_EDGES_A_DEPTH: usize = 5;
const MOST_FILES: usize = 10;

impl Display for Report {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let mut lines = vec![self.headline()];
        lines.extend(some(&self.writers, MOST_WRITERS, "candidate", writer_lines));
        // A diff leaves out the high bytes of most numbers.
        let is_news = |part: &&Part| self.traced || self.size > 8 || part.status != Status::NeverWritten;
        if self.parts.iter().filter(is_news).count() > 1 {
            lines.push(if self.traced { "By bytes:" } else { "By bytes, as far as their values changed:" }.into());
            lines.extend(some(&self.parts, MOST_PARTS, "part", |part| vec![part_line(part)]));
        }
        lines.extend(self.slice.iter().flat_map(|slice| slice_lines(slice)));
        lines.extend(self.notes.iter().cloned());
        if !self.settle.is_empty() {
            let gain = match &self.writers[..] {
                [] => "To be sure",
                writers if writers.iter().all(|writer| writer.exact) => "For the instruction",
                _ => "To settle it",
            };
            lines.push(format!("{gain}, record with {}.", self.settle.join(" or ")));
        }
        lines.iter().try_for_each(|line| writeln!(formatter, "{}", printable(line)))
    }
}

impl Report {
    fn headline(&self) -> String {
        let home = match (&self.object, self.offset) {
            (Some(object), _) if self.created.is_none() && self.expression.contains(object) => String::new(),
            (Some(object), Some(offset @ 1..)) => format!(", at offset {offset} of {object}"),
            (Some(object), _) => format!(", in {object}"),
            (None, _) => String::new(),
        };
        let outcome = match (self.status, &self.created) {
            (Status::Written, _) if self.writers.len() == 1 => "was last written by".into(),
            (Status::Written, _) => "was last written by one of".into(),
            (Status::PerhapsWritten, _) => "may have been written by".into(),
            (Status::NeverWritten, Some(node)) => format!("was never written since {node} created it."),
            (Status::NeverWritten, None) => "was never written.".into(),
            (Status::AgedOut, _) => "has no write in what the ring kept; any earlier one has aged out.".into(),
            (Status::NotTracked, _) => "has no recorded write, but is not known to be tracked memory.".into(),
        };
        let moment = self.at.as_ref().map(|at| format!("At the end of {at}, ")).unwrap_or_default();
        let address = if self.expression == self.address { String::new() } else { format!(" at {}", self.address) };
        format!("{moment}{} ({}{address}{home}) {outcome}", self.expression, counted(self.size, "byte"))
    }
}

/// The lines of the first `most` items, and a count of the rest.
fn some<T>(items: &[T], most: usize, noun: &str, lines: impl Fn(&T) -> Vec<String>) -> Vec<String> {
    let rest = items.len().checked_sub(most).filter(|&rest| rest > 0);
    let rest = rest.map(|rest| format!("  and {}; --json lists all", counted(rest as u64, &format!("more {noun}"))));
    items.iter().take(most).flat_map(lines).chain(rest).collect()
}

fn span(first: &str, last: &str) -> String {
    if first == last { first.into() } else { format!("{first}-{}", last.rsplit('.').next().unwrap_or(last)) }
}

impl Display for Nodes {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        formatter.write_str(&span(&self.node, &self.node_last))
    }
}

fn inside(source: &Source) -> String {
    source.0.as_ref().map(|place| format!(" in {place}")).unwrap_or_default()
}

fn writer_lines(writer: &Writer) -> Vec<String> {
    let name = writer.thread_name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
    let call = |call: &Call| format!("{}({}){}", call.name, call.object, inside(&call.source));
    let locks = writer.locks.iter().map(|lock| &lock.object);
    let mut lines = vec![format!("  {}{name}, which {}{}", writer.nodes, writer.action, inside(&writer.source))];
    let first = |first| format!("    first   {}, which a later store may have overwritten", inside(first));
    lines.extend(writer.first_write.iter().map(first));
    lines.push(format!("    after    {}", writer.start.as_ref().map_or("the thread's start".into(), call)));
    lines.push(format!("    before   {}", writer.end.as_ref().map_or("the thread's end".into(), call)));
    lines.push(format!("    holding  {}", if writer.locks.is_empty() { "no lock".into() } else { list(locks, 4) }));
    lines
}

fn part_line(part: &Part) -> String {
    let range = |&(offset, length): &(u64, u64)| match length {
        1 => offset.to_string(),
        _ => format!("{offset}-{}", offset + length - 1),
    };
    let writer = |writer: &Writer| format!("{} {}{}", writer.nodes, writer.action, inside(&writer.source));
    let writers = list(part.writers.iter().map(writer), 3);
    let outcome = match part.status {
        Status::Written if part.writers.len() == 1 => writers,
        Status::Written => format!("one of: {writers}"),
        Status::PerhapsWritten => format!("perhaps: {writers}"),
        Status::NeverWritten => "never written".into(),
        Status::AgedOut => "not written in what the ring kept".into(),
        Status::NotTracked => "not tracked".into(),
    };
    format!("  {:<10} {outcome}", list(part.ranges.iter().map(range), 3) + ":")
}

fn slice_lines(slice: &[SliceLink]) -> Vec<String> {
    let edge_line = |link: &SliceLink| {
        let Carried::Data { to, to_last, symbols, symbols_read, .. } = &link.carried else { return None };
        let is_sure = link.exact && !symbols_read.is_empty();
        let (verb, symbols) = if is_sure { ("read", symbols_read) } else { ("may have read", symbols) };
        Some((
            link.depth,
            format!("  {}  {} {verb} {} from {}", link.depth, span(to, to_last), list(symbols, 3), link.nodes),
        ))
    };
    let edges: Vec<_> = slice.iter().filter_map(edge_line).collect();
    let depths: Vec<_> = edges.chunk_by(|left, right| left.0 == right.0).collect();
    let mut lines = vec![if edges.is_empty() { "No data edge leads there." } else { "Data edges, by depth:" }.into()];
    lines.extend(some(&depths, MOST_DEPTHS, "depth", |edges| {
        some(edges, MOST_EDGES_A_DEPTH, "edge", |(_, line)| vec![line.clone()])
    }));

    let mut inputs: Vec<_> = slice
        .iter()
        .filter_map(|link| match &link.carried {
            Carried::Input { path, length, earlier, source, .. } => Some((path, *earlier, link, *length, source)),
            Carried::Data { .. } => None,
        })
        .collect();
    inputs.sort_by_key(|&(path, earlier, ..)| (path, earlier));
    let mut files: Vec<_> = inputs.chunk_by(|left, right| left.0 == right.0).collect();
    files.sort_by_key(|reads| (reads[0].1, reads[0].2.depth));
    lines.push(if files.is_empty() { "No input is within this depth." } else { "Inputs:" }.into());
    lines.extend(some(&files, MOST_FILES, "file", |reads| {
        let (path, earlier, link, _, source) = reads[0];
        let total = units::bytes(reads.iter().fold(0, |total, read| read.3.saturating_add(total)));
        let others = (reads.len() > 1).then(|| format!(" and {} more", grouped(reads.len() as u64 - 1)));
        let doubt = if earlier { ", if a register kept them" } else { "" };
        vec![format!("  {path}: {total} read by {}{}{}{doubt}", link.nodes, inside(source), others.unwrap_or_default())]
    }));
    lines
}
