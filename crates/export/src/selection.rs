//! The part of a graph that the user asked for.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use inspector_graph::{Graph, NodeId, NodeName, Span};

/// Thread numbers: `2`, `T2`, `2-5` or `2-`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ThreadRange(RangeInclusive<u32>);

/// Node indices in every thread (`10-20`, `10-`) or in one (`T2.5`, `T2.5-9`, `T2.5-T2.9`).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NodeRange {
    thread: Option<u32>,
    indices: RangeInclusive<u32>,
}

/// Reads `A`, `A-B` or `A-`.
fn range(text: &str, number: impl Fn(&str) -> Option<u32>) -> Option<RangeInclusive<u32>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = number(first)?..=if last.is_empty() { u32::MAX } else { number(last)? };
    (!range.is_empty()).then_some(range)
}

impl FromStr for ThreadRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = |text: &str| text.strip_prefix(['T', 't']).unwrap_or(text).parse().ok();
        range(text, number).map(Self).ok_or("give a thread's number, or a rising range such as 2-5")
    }
}

impl FromStr for NodeRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let thread = text.split('-').next().and_then(|first| first.parse::<NodeName>().ok()).map(|name| name.thread);
        let index = |text: &str| match text.parse::<NodeName>() {
            Ok(name) => (Some(name.thread) == thread).then_some(name.index),
            Err(_) => text.parse().ok(),
        };
        let indices = range(text, index).ok_or("give a rising range such as 10-20, or T2.5-9 for one thread")?;
        Ok(Self { thread, indices })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct EdgeKinds {
    pub control: bool,
    pub sync: bool,
    pub data: bool,
}

impl EdgeKinds {
    pub const ALL: Self = Self { control: true, sync: true, data: true };
}

/// The filters leave no node. Holds the highest thread number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NothingSelected(u32);

impl fmt::Display for NothingSelected {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let last = self.0;
        write!(
            formatter,
            "no node matches the filters; the last thread is T{last}, and `inspector info` counts the nodes of each"
        )
    }
}

impl std::error::Error for NothingSelected {}

/// At most one span of each thread, and some kinds of edge.
#[derive(Debug, Clone)]
pub struct Selection<'a> {
    pub graph: &'a Graph,
    pub kinds: EdgeKinds,
    /// By thread index.
    spans: Vec<Option<Span>>,
}

impl<'a> Selection<'a> {
    pub fn all(graph: &'a Graph) -> Self {
        Self { graph, kinds: EdgeKinds::ALL, spans: graph.threads().iter().map(|thread| Some(thread.nodes)).collect() }
    }

    /// An empty list does not filter. Several ranges of one thread select all from the first to the last.
    pub fn new(
        graph: &'a Graph,
        threads: &[ThreadRange],
        nodes: &[NodeRange],
        kinds: EdgeKinds,
    ) -> Result<Self, NothingSelected> {
        let every_node = [NodeRange { thread: None, indices: 0..=u32::MAX }];
        let nodes = if nodes.is_empty() { &every_node } else { nodes };
        let mut spans = Vec::new();
        for thread in graph.threads() {
            let wanted = threads.is_empty() || threads.iter().any(|range| range.0.contains(&thread.number));
            let applies = |range: &&NodeRange| {
                wanted
                    && range.thread.is_none_or(|number| number == thread.number)
                    && *range.indices.start() < thread.first_index() + thread.node_count()
                    && *range.indices.end() >= thread.first_index()
            };
            let node = |index: &u32| {
                NodeId(thread.nodes.first.0 + index.saturating_sub(thread.first_index()).min(thread.node_count() - 1))
            };
            let first = nodes.iter().filter(applies).map(|range| node(range.indices.start())).min();
            let last = nodes.iter().filter(applies).map(|range| node(range.indices.end())).max();
            spans.push(first.zip(last).map(|(first, last)| Span { first, last }));
        }
        match graph.threads().last() {
            Some(last) if spans.iter().all(Option::is_none) => Err(NothingSelected(last.number)),
            _ => Ok(Self { graph, kinds, spans }),
        }
    }

    /// The `most` nodes that started last, or a few less.
    pub fn newest(&self, most: usize) -> Self {
        let start = |node| self.graph.node(node).start;
        let mut starts: Vec<_> = self.spans().flat_map(Span::nodes).map(start).collect();
        let Some(last_dropped) = starts.len().checked_sub(most + 1) else { return self.clone() };
        let cutoff = *starts.select_nth_unstable(last_dropped).1;
        let trim = |span: Span| Some(Span { first: span.nodes().find(|&node| start(node) > cutoff)?, ..span });
        Self { spans: self.spans.iter().map(|span| span.and_then(trim)).collect(), ..*self }
    }

    /// By rising thread number.
    pub fn spans(&self) -> impl Iterator<Item = Span> + '_ {
        self.spans.iter().flatten().copied()
    }

    /// The selected part of `span`.
    pub fn clip(&self, span: Span) -> Option<Span> {
        let selected = self.spans[self.graph.node(span.first).thread as usize]?;
        Some(Span { first: span.first.max(selected.first), last: span.last.min(selected.last) })
            .filter(|part| part.first <= part.last)
    }

    pub fn contains(&self, node: NodeId) -> bool {
        self.clip(Span::of(node)).is_some()
    }
}
