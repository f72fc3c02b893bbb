//! Writes a provenance graph and its analyses as one web page that needs no network. `docs/viewer.md` describes it.
//!
//! What grows with the run goes into compressed columns of numbers, and the rest into one JSON document. The script in
//! `page` reads both; `page/model.js` and `page/facts.d.ts` give their types.

#![forbid(unsafe_code)]

mod catalogue;
mod document;
mod edges;
mod nodes;
mod numbering;
mod paths;
mod sources;
mod table;
mod uses;

use std::io::{self, Write};

use inspector_analysis::target::Resolver;
use inspector_analysis::{races, sharing};
use inspector_export::flow::Lookup;
use inspector_export::selection::Selection;
use inspector_export::summary::Summary;
use inspector_export::times::Times;
use inspector_export::units::grouped;
use inspector_format::container::Recording;
use inspector_graph::text::printable;
use inspector_graph::{DataFlow, Progress};
use serde_json::{Value, json};

use self::catalogue::Catalogue;
use self::numbering::Numbering;
use self::table::Table;

/// A browser needs about 200 bytes for each.
const MOST_NODES: usize = 2_000_000;
const NUMA_NODES: usize = 2;

/// What a page is made from. The graph and `data` must have been built from `recording`.
pub struct Contents<'a> {
    pub recording: &'a Recording,
    pub selection: &'a Selection<'a>,
    pub data: &'a DataFlow,
    /// Names the members of variables.
    pub resolver: &'a Resolver<'a>,
    /// Names the functions and lines of paths.
    pub lookup: Lookup<'a>,
    /// Whether to copy lines from the source files.
    pub with_source: bool,
}

pub struct Page {
    facts: Value,
    tables: Vec<Table>,
}

impl Page {
    pub fn new(contents: Contents<'_>, progress: Progress<'_>) -> Self {
        let Contents { recording, selection: asked, data, resolver, lookup, with_source } = contents;
        let (graph, selection) = (asked.graph, asked.newest(MOST_NODES));
        let (numbering, times) = (Numbering::new(&selection), Times::new(recording, graph));
        let mut omissions = Vec::from_iter(omitted_nodes(asked, &numbering));
        omissions
            .extend(times.are_guessed().then(|| "The recording has no clock, so times are only in proportion.".into()));

        let mut catalogue = Catalogue::new(graph, data);
        let (nodes, holds) = nodes::tables(&numbering, &times, &mut catalogue);
        let mut tables = vec![nodes, holds, edges::sync(&numbering, &mut omissions)];
        tables.extend(edges::data(&numbering, data, &mut catalogue, &mut omissions));
        tables.push(uses::writes(&numbering, data, &mut catalogue));
        tables.push(uses::transfers(&numbering, data, &mut catalogue));
        tables.push(uses::lines(&numbering, recording, &mut catalogue, progress));
        omissions.extend(tables.iter().filter_map(Table::omission));
        let paths = paths::decode(&numbering, recording, lookup, &mut omissions, progress);

        let summary = Summary::new(recording, graph);
        let sharing = sharing::Report::new(recording, graph, NUMA_NODES, progress);
        let races = races::Report::new(recording, graph, &races::Options::default(), progress);
        let mut facts = json!({
            "summary": summary,
            "outcome": summary.outcome(),
            "report": summary.to_string().lines().collect::<Vec<_>>(),
            "fates": summary.fates().collect::<Vec<_>>(),
            "lanes": numbering.lanes(),
            "end": times.last,
            "agedOut": graph.cut.horizon.is_some(),
            "omissions": omissions,
            "sharing": analysis(sharing),
            "races": analysis(races),
        });
        facts["paths"] = paths;
        catalogue.add_to(&mut facts, resolver);
        facts["sources"] = if with_source { sources::excerpts(&facts, graph) } else { json!([]) };
        spell_out(&mut facts);
        Self { facts, tables }
    }

    pub fn write(&self, output: &mut impl Write) -> io::Result<()> {
        document::write(output, &self.facts, &self.tables)
    }
}

fn omitted_nodes(asked: &Selection<'_>, numbering: &Numbering<'_>) -> Option<String> {
    let (all, shown) = (asked.graph.nodes().len(), numbering.count());
    let which = match asked.spans().flat_map(|span| span.nodes()).nth(shown) {
        Some(_) => "the newest, as no more fit; choose others with --threads and --nodes",
        None => "those that the filters chose",
    };
    let [all_text, shown_text] = [all, shown].map(|count| grouped(count as u64));
    (shown < all)
        .then(|| format!("Of {all_text} nodes, {shown_text} are here: {which}. Edges to the rest are left out."))
}

/// The report, or why there is none.
fn analysis(outcome: Result<impl serde::Serialize, impl ToString>) -> Value {
    outcome.map_or_else(|error| error.to_string().into(), |report| json!(report))
}

/// A browser would hide control characters, or let them reorder a line.
fn spell_out(value: &mut Value) {
    match value {
        Value::String(text) => *text = printable(text).into_owned(),
        Value::Array(items) => items.iter_mut().for_each(spell_out),
        Value::Object(members) => members.values_mut().for_each(spell_out),
        _ => {}
    }
}
