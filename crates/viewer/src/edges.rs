//! Sync and data edges, each sorted by the node that it leads to.

use inspector_export::units::counted;
use inspector_graph::{DataEdge, DataFlow, Marks};

use crate::catalogue::{Catalogue, Interner};
use crate::numbering::Numbering;
use crate::table::{MOST_ROWS, Table};

pub fn sync(numbering: &Numbering<'_>, omissions: &mut Vec<String>) -> Table {
    let (graph, wanted) = (numbering.graph, numbering.selection.kinds.sync);
    omissions.extend((!wanted).then(|| "Sync edges were filtered out.".to_owned()));
    let mut acquires: Vec<_> = graph
        .acquires()
        .iter()
        .filter_map(|&acquire| Some((numbering.node(acquire.to).filter(|_| wanted)?, acquire)))
        .collect();
    acquires.sort_by_key(|&(to, _)| to);
    // A barrier's edges grow with the square of its threads, and must not crowd out the others.
    let mut room = MOST_ROWS.saturating_sub(acquires.len());
    let (mut table, mut cut) = (Table::new("sync", "sync edges", &["to", "from"]), 0);
    for (to, acquire) in acquires {
        let mut sources = graph.edges_of(acquire).filter_map(|edge| numbering.node(edge.from));
        let before = table.rows;
        sources.by_ref().take(room + 1).for_each(|from| table.push(&[to, from]));
        room -= (table.rows - before).saturating_sub(1);
        cut += u64::from(sources.next().is_some());
    }
    omissions
        .extend((cut > 0).then(|| format!("Some sync edges into {} are left out for size.", counted(cut, "node"))));
    table
}

/// The order in which data edges give way: those of stacks and glibc first, then the doubtful.
fn rank(edge: &DataEdge<'_>) -> usize {
    if edge.marks.own_stack || edge.marks.libc { 2 } else { usize::from(!edge.is_certain()) }
}

/// As `Mark` in `page/model.js`.
fn bits(edge: &DataEdge<'_>) -> i64 {
    let Marks { writer_exact, reader_exact, ordered, own_stack, libc, through_file } = edge.marks;
    let marks = [edge.is_certain(), writer_exact, reader_exact, ordered, own_stack, libc, through_file];
    marks.into_iter().rev().fold(0, |bits, mark| bits << 1 | i64::from(mark))
}

/// The edges, and what they carry. The items of one cargo are neighbours.
pub fn data(
    numbering: &Numbering<'_>,
    data: &DataFlow,
    catalogue: &mut Catalogue<'_>,
    omissions: &mut Vec<String>,
) -> [Table; 2] {
    let wanted = numbering.selection.kinds.data;
    omissions.extend((!wanted).then(|| "Data edges were filtered out.".to_owned()));
    let edges = || {
        let edges = data.edges().take_while(|_| wanted);
        edges.filter_map(|edge| Some((numbering.span(edge.to)?, numbering.span(edge.from)?, edge)))
    };
    let mut counts = [0; 3];
    edges().for_each(|(.., edge)| counts[rank(&edge)] += 1);
    let mut left = MOST_ROWS;
    let mut room = counts.map(|count| {
        let room = left.min(count);
        left -= room;
        room
    });
    for (rank, kind) in ["certain data edge", "possible data edge", "stack or glibc edge"].into_iter().enumerate() {
        let dropped = (counts[rank] - room[rank]) as u64;
        let sentence = || format!("Left out for size: {}. Slices may lack nodes.", counted(dropped, kind));
        omissions.extend((dropped > 0).then(sentence));
    }

    let (mut rows, mut cargoes) = (Vec::new(), Interner::default());
    for ([to, to_more], [from, from_more], edge) in edges() {
        let Some(rest) = room[rank(&edge)].checked_sub(1) else { continue };
        room[rank(&edge)] = rest;
        let item = |(label, read): (_, Option<u32>)| (read.is_none(), catalogue.label(label, read.map(u64::from)));
        let mut cargo: Vec<_> = edge.items().map(item).collect();
        cargo.sort_unstable();
        cargo.dedup();
        rows.push([to, to_more, from, from_more, bits(&edge), cargoes.index(cargo)].map(|number| number as u32));
    }
    // The graph's ids do not follow the threads' numbers, as the page's do.
    rows.sort_by_key(|row| row[0]);
    let mut table = Table::new("data", "data edges", &["to", "toMore", "from", "fromMore", "marks", "cargo"]);
    rows.into_iter().for_each(|row| table.push(&row.map(i64::from)));
    let mut items = Table::new("items", "names on data edges", &["cargo", "name", "read"]);
    for (index, cargo) in (0..).zip(cargoes.into_values()) {
        cargo.into_iter().for_each(|(is_unread, name)| items.push(&[index, name, (!is_unread).into()]));
    }
    [table, items]
}
