//! The names, places and calls that the columns refer to, each stored once.

use std::hash::Hash;

use inspector_analysis::target::Resolver;
use inspector_export::json::Source;
use inspector_export::names::Names;
use inspector_format::SiteId;
use inspector_format::sync_op::Effect;
use inspector_graph::{DataFlow, Graph, LabelId, NodeId, Place};
use rustc_hash::FxHashMap;
use serde::Serialize;
use serde_json::{Value, json};

use crate::table::NONE;

/// Later addresses keep names such as `table+64`.
const MOST_MEMBER_NAMES: usize = 4096;

/// Gives each distinct value the next index.
pub struct Interner<T>(FxHashMap<T, i64>);

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self(FxHashMap::default())
    }
}

impl<T: Hash + Eq> Interner<T> {
    pub fn index(&mut self, value: T) -> i64 {
        let unused = self.0.len() as i64;
        *self.0.entry(value).or_insert(unused)
    }

    pub fn into_values(self) -> Vec<T> {
        let mut entries: Vec<_> = self.0.into_iter().collect();
        entries.sort_unstable_by_key(|&(_, index)| index);
        entries.into_iter().map(|(value, _)| value).collect()
    }
}

#[derive(PartialEq, Eq, Hash, Serialize)]
struct Call {
    name: &'static str,
    place: i64,
    error: Option<u8>,
    locking: bool,
}

pub struct Catalogue<'a> {
    graph: &'a Graph,
    data: &'a DataFlow,
    texts: Names<'a>,
    /// Each with its address, if it may be a member of a variable.
    names: Interner<(String, Option<u64>)>,
    places: Interner<Place>,
    calls: Interner<Call>,
    labels: FxHashMap<(LabelId, Option<u64>), i64>,
    objects: FxHashMap<(u64, Option<LabelId>), i64>,
    sites: FxHashMap<SiteId, i64>,
}

impl<'a> Catalogue<'a> {
    pub fn new(graph: &'a Graph, data: &'a DataFlow) -> Self {
        let (names, places, calls, labels, objects, sites) = Default::default();
        Self { graph, data, texts: Names::new(graph, data), names, places, calls, labels, objects, sites }
    }

    pub fn name(&mut self, text: String) -> i64 {
        self.names.index((text, None))
    }

    /// All of `label`, or what lies `offset` bytes into it if it is a variable.
    pub fn label(&mut self, label: LabelId, offset: Option<u64>) -> i64 {
        *self.labels.entry((label, offset)).or_insert_with(|| {
            let start = self.data.labels()[label.0 as usize].variable_address(self.graph);
            let address = start.zip(offset).map(|(start, offset)| start.saturating_add(offset));
            self.names.index((self.texts.label_at(label, offset.unwrap_or(0)), address))
        })
    }

    pub fn place(&mut self, place: Option<&Place>) -> i64 {
        // The instructions of one line, or of one function without lines, are one place.
        let merged = |place: &Place| match place.function {
            Some(_) => Place { address: 0, module: None, ..place.clone() },
            None => place.clone(),
        };
        place.map_or(NONE, |place| self.places.index(merged(place)))
    }

    pub fn site(&mut self, site: SiteId) -> i64 {
        if let Some(&known) = self.sites.get(&site) {
            return known;
        }
        let place = self.place(self.texts.place(site).as_deref());
        *self.sites.entry(site).or_insert(place)
    }

    pub fn node_place(&mut self, node: NodeId) -> i64 {
        match self.graph.node(node).call.map(|call| self.site(call.site)) {
            None | Some(NONE) => self.place(self.texts.node_place(node).as_deref()),
            Some(place) => place,
        }
    }

    /// The call that ends `node`, and the name of its object.
    pub fn call(&mut self, node: NodeId) -> [i64; 2] {
        let Some(call) = self.graph.node(node).call else { return [NONE; 2] };
        let object = match call.op.effect() {
            Effect::Create | Effect::Join => self.texts.object(node).map_or(NONE, |thread| self.name(thread)),
            _ => self.object(call.object, self.data.object_label(self.graph, node)),
        };
        let place = self.site(call.site);
        [self.calls.index(Call { name: call.op.name(), place, error: call.error, locking: call.is_locking() }), object]
    }

    pub fn object(&mut self, address: u64, label: Option<LabelId>) -> i64 {
        if let Some(&known) = self.objects.get(&(address, label)) {
            return known;
        }
        let start = label.and_then(|label| self.data.labels()[label.0 as usize].variable_address(self.graph));
        let name = match (label, start) {
            (Some(label), Some(start)) => self.label(label, Some(address.saturating_sub(start))),
            (Some(label), None) => self.name(format!("{address:#x} in {}", self.texts.label(label))),
            (None, _) => self.name(self.graph.variable_name(address).unwrap_or_else(|| format!("{address:#x}"))),
        };
        *self.objects.entry((address, label)).or_insert(name)
    }

    pub fn add_to(self, facts: &mut Value, resolver: &Resolver<'_>) {
        let names = self.names.into_values();
        let members = resolver.member_names(names.iter().filter_map(|&(_, address)| address).take(MOST_MEMBER_NAMES));
        let best = |(text, address): (String, Option<u64>)| {
            address.and_then(|address| members.get(&address).cloned()).unwrap_or(text)
        };
        facts["names"] = names.into_iter().map(best).collect();
        let source = |place: Place| json!(Source(Some(place.into())));
        facts["places"] = self.places.into_values().into_iter().map(source).collect();
        facts["calls"] = json!(self.calls.into_values());
    }
}
