//! The report as text.

use std::collections::BTreeSet;
use std::fmt;

use inspector_export::json::Source;
use inspector_export::units::{counted, duration, grouped, list};
use inspector_graph::text::printable;

use super::report::Report;

/// The most entries in a section, and the most threads in the matrix or in a list.
const MOST_ENTRIES: usize = 8;

fn threads(numbers: &[u32]) -> String {
    list(numbers.iter().map(|number| format!("T{number}")), MOST_ENTRIES)
}

fn amount(known: u64, possible: u64) -> String {
    if possible == 0 { grouped(known) } else { format!("{} (+{})", grouped(known), grouped(possible)) }
}

fn place(source: &Source) -> String {
    source.0.as_ref().map(|place| format!(", in {place}")).unwrap_or_default()
}

/// The lines of the first entries, and how many more there are.
fn first<T>(entries: &[T], lines: impl Fn(&T) -> Vec<String>) -> Vec<String> {
    let more = entries.len().saturating_sub(MOST_ENTRIES);
    let rest = (more > 0).then(|| format!("and {} more, which `--json` lists", grouped(more as u64)));
    entries.iter().take(MOST_ENTRIES).flat_map(lines).chain(rest).collect()
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sections = [
            ("Cache lines passed from row to column: known (+possible)", self.matrix_lines()),
            ("Most shared objects", self.object_lines()),
            ("Falsely shared cache lines", self.false_sharing_lines()),
            ("Contended locks", self.lock_lines()),
            ("NUMA placement", self.numa_lines()),
        ];
        for (index, (title, lines)) in sections.into_iter().enumerate() {
            writeln!(formatter, "{}{title}", if index == 0 { "" } else { "\n" })?;
            let none = lines.is_empty().then(|| "none".to_owned());
            lines.iter().chain(&none).try_for_each(|line| writeln!(formatter, "  {}", printable(line)))?;
        }
        Ok(())
    }
}

impl Report {
    fn matrix_lines(&self) -> Vec<String> {
        let mut shown = BTreeSet::new();
        for thread in self.matrix.iter().flat_map(|pair| [pair.from, pair.to]) {
            if shown.len() < MOST_ENTRIES {
                shown.insert(thread);
            }
        }
        let pairs: Vec<_> =
            self.matrix.iter().filter(|pair| shown.contains(&pair.from) && shown.contains(&pair.to)).collect();
        let cell = |from, to| {
            let pair = pairs.iter().find(|pair| (pair.from, pair.to) == (from, to));
            pair.map_or(".".into(), |pair| amount(pair.lines, pair.possible_lines))
        };
        let name = |thread: &u32| format!("T{thread}");
        let heading = [String::new()].into_iter().chain(shown.iter().map(name)).collect();
        let row = |from: &u32| [name(from)].into_iter().chain(shown.iter().map(|&to| cell(*from, to))).collect();
        let rows: Vec<Vec<String>> = [heading].into_iter().chain(shown.iter().map(row)).collect();
        let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
        let join = |row: &Vec<String>| {
            row.iter()
                .enumerate()
                .map(|(column, cell)| format!("{cell:>0$}", width(column)))
                .collect::<Vec<_>>()
                .join("  ")
        };
        let hidden = self.matrix.len() - pairs.len();
        let rest = (hidden > 0).then(|| format!("and {}, which `--json` lists", counted(hidden as u64, "lesser pair")));
        rows.iter().filter(|_| !shown.is_empty()).map(join).chain(rest).collect()
    }

    fn object_lines(&self) -> Vec<String> {
        first(&self.objects, |object| {
            let (from, to) = (threads(&object.writers), threads(&object.readers));
            vec![format!("{}: {}, from {from} to {to}", object.symbol, amount(object.lines, object.possible_lines))]
        })
    }

    fn false_sharing_lines(&self) -> Vec<String> {
        let mut lines = first(&self.false_sharing, |line| {
            let sides = first(&line.accesses, |side| {
                vec![format!("  T{} {}s {}{}", side.thread, side.kind, side.symbol, place(&side.source))]
            });
            let pairs = if line.clashes == 1 { "pair" } else { "pairs" };
            let title = format!(
                "{} at {:#x}: {} {pairs} of concurrent nodes",
                line.symbol,
                line.address.0,
                grouped(line.clashes)
            );
            [title].into_iter().chain(sides).collect()
        });
        let doubts = [(self.unsettled_lines as u64, "line"), (self.loose_pages, "page")];
        let doubts: Vec<_> =
            doubts.into_iter().filter(|&(count, _)| count > 0).map(|(count, noun)| counted(count, noun)).collect();
        if !doubts.is_empty() {
            lines.push(format!(
                "not judged: {} with no known writer; record with `--accesses writes`",
                doubts.join(" and ")
            ));
        }
        lines
    }

    fn lock_lines(&self) -> Vec<String> {
        let mut lines = first(&self.locks, |lock| {
            let time = lock.wait_nanoseconds.map(|time| format!(", {} of waiting", duration(time))).unwrap_or_default();
            let (contended, attempts) = (grouped(lock.contended), counted(lock.attempts, "attempt"));
            let title =
                format!("{}: busy in {contended} of {attempts} by {}{time}", lock.symbol, threads(&lock.threads));
            [title].into_iter().chain(lock.source.0.as_ref().map(|place| format!("  longest in {place}"))).collect()
        });
        if self.takes_turns {
            lines.push(
                "not judged: the threads took turns, which decides who waits; record without `--deterministic`".into(),
            );
        }
        lines
    }

    fn numa_lines(&self) -> Vec<String> {
        let used = self.numa.nodes.iter().enumerate().filter(|(_, node)| !node.threads.is_empty());
        let nodes = used.map(|(index, node)| {
            let holding =
                if node.symbols.is_empty() { String::new() } else { format!(", with {}", node.symbols.join(", ")) };
            format!("node {index}: {}; {}{holding}", threads(&node.threads), counted(node.pages, "page"))
        });
        let (local, even) = (self.numa.local_share * 100.0, 100.0 / self.numa.nodes.len() as f64);
        nodes
            .chain([format!("{local:.0}% of page use would be local, against {even:.0}% with pages interleaved")])
            .collect()
    }
}
