//! Walks each thread in both runs, up to the first node that differs.

use inspector_format::SiteId;
use inspector_format::event::Ending;
use inspector_format::sync_op::Effect;
use inspector_graph::text::base_name;
use inspector_graph::{Acquire, Call, Graph, NodeId, NodeName, Place, Thread, ThreadEnd};
use rustc_hash::FxHashMap;

use super::{Kind, Parting};
use crate::naming::call_object;

pub struct Run<'a> {
    pub graph: &'a Graph,
    /// By the node that acquires.
    acquires: Vec<Acquire>,
}

impl<'a> Run<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        let mut acquires = graph.acquires().to_vec();
        acquires.sort_unstable_by_key(|acquire| acquire.to);
        Self { graph, acquires }
    }

    /// The nodes from which sync edges lead to `node`, by name.
    pub fn sources(&self, node: NodeId) -> Vec<NodeId> {
        let from = &self.acquires[self.acquires.partition_point(|acquire| acquire.to < node)..];
        let acquires = from.iter().take_while(|acquire| acquire.to == node);
        let mut sources: Vec<_> =
            acquires.flat_map(|&acquire| self.graph.edges_of(acquire)).map(|edge| edge.from).collect();
        sources.sort_unstable_by_key(|&source| self.graph.name(source));
        sources
    }

    fn names(&self, nodes: Vec<NodeId>) -> Vec<NodeName> {
        nodes.into_iter().map(|node| self.graph.name(node)).collect()
    }

    /// How the thread of its last node `node` ended by its own doing.
    fn own_end(&self, node: NodeId) -> Option<ThreadEnd> {
        self.graph.thread_of(node).end.filter(|end| end.how != Ending::Stopped)
    }
}

/// At most one for each thread.
pub fn partings(runs: &[Run<'_>; 2]) -> Vec<Parting> {
    let has_aged = runs.iter().any(|run| run.graph.cut.horizon.is_some());
    let mut walk = Walk { runs, has_aged, places: FxHashMap::default(), objects: FxHashMap::default() };
    let mut numbers: Vec<_> = runs.iter().flat_map(|run| run.graph.threads()).map(|thread| thread.number).collect();
    numbers.sort_unstable();
    numbers.dedup();
    let of_thread = |number| match runs.each_ref().map(|run| run.graph.thread_numbered(number)) {
        [Some(first), Some(second)] => walk.thread([first, second]),
        _ if has_aged => None,
        threads => {
            let nodes = threads.map(|thread| Some(thread?.nodes.first));
            Some(Parting { kind: Kind::End, nodes, turn: None, is_cut_off: true })
        }
    };
    numbers.into_iter().filter_map(of_thread).collect()
}

/// The frames of `site` that are in the user's own code, innermost first.
pub fn own_frames(graph: &Graph, site: SiteId) -> impl Iterator<Item = Place> {
    graph
        .stack(site)
        .filter_map(|(place, is_own)| (is_own && place.function.as_deref() != Some("_start")).then_some(place))
}

/// The indices of the nodes that both runs have of a thread.
pub fn common_indices(threads: [&Thread; 2]) -> std::ops::Range<u32> {
    let [first, second] = threads.map(|thread| thread.first_index()..thread.first_index() + thread.node_count());
    first.start.max(second.start)..first.end.min(second.end)
}

struct Walk<'a> {
    runs: &'a [Run<'a>; 2],
    has_aged: bool,
    /// Whether two sites are the same place, and two addresses the same object.
    places: FxHashMap<[SiteId; 2], bool>,
    objects: FxHashMap<[u64; 2], bool>,
}

impl Walk<'_> {
    fn thread(&mut self, threads: [&Thread; 2]) -> Option<Parting> {
        common_indices(threads).find_map(|index| {
            let nodes = threads.map(|thread| NodeId(thread.nodes.first.0 + (index - thread.first_index())));
            let (kind, is_cut_off) = if self.start_alike(nodes) { self.ends(nodes)? } else { (Kind::Sync, false) };
            let turn_in = |run: usize| {
                let graph = self.runs[run].graph;
                let acquirer = graph.predecessor(nodes[run]).filter(|_| kind == Kind::Sync);
                graph.next_turn(acquirer.unwrap_or(nodes[run]))
            };
            Some(Parting { kind, nodes: nodes.map(Some), turn: (0..2).filter_map(turn_in).min(), is_cut_off })
        })
    }

    fn start_alike(&self, nodes: [NodeId; 2]) -> bool {
        let [first, second] = self.runs;
        if first.graph.schedule_hash() == second.graph.schedule_hash() {
            return true;
        }
        let sources = [first.names(first.sources(nodes[0])), second.names(second.sources(nodes[1]))];
        let has_all = |run: &Run<'_>| sources.iter().flatten().all(|&name| run.graph.find(name).is_some());
        let may_have_aged = || sources.iter().any(Vec::is_empty) || !has_all(first) || !has_all(second);
        // Which of several edges is left out as implied can depend on timing, but the clock cannot.
        sources[0] == sources[1]
            || self.has_aged && may_have_aged()
            || first.names(first.graph.clock_changes(nodes[0])) == second.names(second.graph.clock_changes(nodes[1]))
    }

    /// How the ends of the nodes differ, and whether only because one thread was cut off.
    fn ends(&mut self, nodes: [NodeId; 2]) -> Option<(Kind, bool)> {
        let calls = [0, 1].map(|run| self.runs[run].graph.node(nodes[run]).call);
        if let [Some(first), Some(second)] = calls {
            if !self.calls_alike(nodes, [first, second]) {
                return Some((Kind::Call, false));
            }
            if let (Some(first), Some(second)) = (first.error, second.error) {
                return (first != second).then_some((Kind::Result, false));
            }
        }
        let goes_on = calls.map(|call| call.is_some_and(|call| call.error.is_some()));
        let ends = [0, 1].map(|run| self.runs[run].own_end(nodes[run]).filter(|_| !goes_on[run]));
        match ends {
            [Some(first), Some(second)] => {
                let alike = calls[0].is_some() == calls[1].is_some() && self.ends_alike([first, second]);
                (!alike).then_some((Kind::End, false))
            }
            [None, None] => {
                (goes_on[0] != goes_on[1] || calls[0].is_some() != calls[1].is_some()).then_some((Kind::End, true))
            }
            _ => {
                let (ended, other) = if ends[0].is_some() { (0, 1) } else { (1, 0) };
                let is_ordinary = ends[ended].is_some_and(|end| end.how == Ending::Exited);
                // To finish where the other run was stopped first is no news, but to crash there is.
                Some((Kind::End, is_ordinary && calls[other].is_none()))
            }
        }
    }

    fn calls_alike(&mut self, nodes: [NodeId; 2], calls: [Call; 2]) -> bool {
        let objects = || [0, 1].map(|run| call_object(self.runs[run].graph, nodes[run]));
        let names_agree = || !matches!(objects(), [Some(first), Some(second)] if first != second);
        let same_object = match calls[0].op.effect() {
            // Threads take over each other's handles.
            Effect::Create | Effect::Join => names_agree(),
            _ => *self.objects.entry(calls.map(|call| call.object)).or_insert_with(names_agree),
        };
        calls[0].op == calls[1].op && same_object && self.sites_alike(calls.map(|call| call.site))
    }

    fn ends_alike(&mut self, [first, second]: [ThreadEnd; 2]) -> bool {
        first.how == second.how
            && match first.how {
                Ending::ExitedProcess => first.code == second.code,
                Ending::Signalled => first.code == second.code && self.sites_alike([first.site, second.site]),
                Ending::Exited | Ending::Replaced | Ending::Stopped => true,
            }
    }

    /// One run may know more callers than the other.
    fn sites_alike(&mut self, sites: [SiteId; 2]) -> bool {
        *self.places.entry(sites).or_insert_with(|| {
            let [first, second] = [0, 1].map(|run| own_frames(self.runs[run].graph, sites[run]));
            first.zip(second).all(|(first, second)| places_alike(&first, &second))
        })
    }
}

/// By the best that both know. Folders are left out, since two builds can come from two copies of the source.
fn places_alike(first: &Place, second: &Place) -> bool {
    fn line(place: &Place) -> Option<(&str, u32)> {
        place.file.as_deref().map(base_name).zip(place.line)
    }
    fn offset(place: &Place) -> Option<u64> {
        place.module.as_ref().map(|&(_, offset)| offset)
    }
    fn agree<T: PartialEq>(first: Option<T>, second: Option<T>) -> Option<bool> {
        Some(first? == second?)
    }
    agree(line(first), line(second))
        .or(agree(first.function.as_ref(), second.function.as_ref()))
        .or(agree(offset(first), offset(second)))
        .unwrap_or(true)
}
