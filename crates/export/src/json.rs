//! The graph as JSON, written as it is produced, with one node or edge to a line.

use std::fmt::Display;
use std::io::{self, Write};
use std::rc::Rc;

use inspector_format::PAGE_SIZE;
use inspector_graph::{
    DataEdge, DataFlow, Fault, Graph, NodeId, NodeName, PageUse, PageUseKind, Place, Span, Transfer,
};
use serde::{Serialize, Serializer};

use crate::branches::Branches;
use crate::json_text::write_compact;
use crate::names::Names;
use crate::selection::Selection;

/// Beyond this many threads, whole clocks would dwarf everything else.
const MOST_THREADS_FOR_FULL_CLOCKS: usize = 2048;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Clocks {
    Full,
    /// Only the counters that differ from those of the node before or, in a thread's first node, of its creator.
    Changes,
}

/// Serialises as a string.
struct Text<T>(T);

impl<T: Display> Serialize for Text<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

/// A string, because many readers of JSON round large numbers.
pub struct Address(pub u64);

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:#x}", self.0))
    }
}

struct Clock<'a>(&'a Graph, Vec<NodeId>);

impl Serialize for Clock<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.1.iter().map(|&node| self.0.name(node)).map(|name| (name.thread, name.index + 1)))
    }
}

/// Serialises as the keys `function`, `file`, `line` and `place`.
pub struct Source(pub Option<Rc<Place>>);

impl Serialize for Source {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Fields<'a> {
            function: Option<&'a str>,
            file: Option<&'a str>,
            line: Option<u32>,
            place: Option<Text<&'a Place>>,
        }
        let place = self.0.as_deref();
        let (function, file) = place.map_or((None, None), |place| (place.function.as_deref(), place.file.as_deref()));
        Fields { function, file, line: place.and_then(|place| place.line), place: place.map(Text) }
            .serialize(serializer)
    }
}

#[derive(Serialize)]
struct Header<'a> {
    program: &'a str,
    image: usize,
    complete: bool,
    snapshot: bool,
    aged_out: bool,
    clocks: Clocks,
}

#[derive(Serialize)]
struct ThreadRecord<'a> {
    thread: u32,
    name: Option<&'a str>,
    nodes: u32,
    creator: Option<Text<NodeName>>,
    routine: Source,
}

#[derive(Serialize)]
struct CallRecord {
    name: &'static str,
    object: Address,
    object_name: Option<String>,
    error: Option<u8>,
    #[serde(flatten)]
    source: Source,
}

#[derive(Serialize)]
struct PagesRecord {
    #[serde(rename = "use")]
    kind: &'static str,
    address: Address,
    count: u64,
    last: Text<NodeName>,
}

#[derive(Serialize)]
struct NodeRecord<'a> {
    id: Text<NodeName>,
    thread: u32,
    index: u32,
    clock: Clock<'a>,
    start: Option<CallRecord>,
    end: Option<CallRecord>,
    branches: u64,
    pages: Vec<PagesRecord>,
    #[serde(skip_serializing_if = "Option::is_none")]
    aged_out: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    faults: Option<Vec<FaultRecord>>,
}

#[derive(Serialize)]
struct FaultRecord {
    address: Address,
    symbol: Option<String>,
    instruction: Option<Address>,
    #[serde(flatten)]
    source: Source,
}

#[derive(Serialize)]
struct EdgeRecord<'a> {
    from: Text<NodeName>,
    to: Text<NodeName>,
    kind: &'static str,
    #[serde(flatten)]
    data: Option<DataRecord<'a>>,
}

#[derive(Serialize)]
struct DataRecord<'a> {
    from_last: Text<NodeName>,
    to_last: Text<NodeName>,
    exact: bool,
    writer_exact: bool,
    ordered: bool,
    granularity: &'static str,
    symbols: Vec<&'a str>,
    symbols_read: Vec<String>,
    own_stack: bool,
    libc: bool,
    through_file: bool,
}

#[derive(Serialize)]
struct TransferRecord<'a> {
    path: &'a str,
    node: Text<NodeName>,
    node_last: Text<NodeName>,
    offset: Option<u64>,
    length: u64,
    mapped: bool,
    exact: bool,
    #[serde(flatten)]
    source: Source,
}

struct Records<'a> {
    selection: &'a Selection<'a>,
    graph: &'a Graph,
    names: Names<'a>,
    branches: &'a Branches,
    clocks: Clocks,
}

/// Without `clocks`, they are full unless there are thousands of threads.
pub fn write(
    output: &mut impl Write,
    selection: &Selection<'_>,
    data: &DataFlow,
    branches: &Branches,
    clocks: Option<Clocks>,
) -> io::Result<()> {
    let graph = selection.graph;
    let few_threads = graph.threads().len() <= MOST_THREADS_FOR_FULL_CLOCKS;
    let clocks = clocks.unwrap_or(if few_threads { Clocks::Full } else { Clocks::Changes });
    let records = Records { selection, graph, names: Names::new(graph, data), branches, clocks };
    let header = Header {
        program: &graph.process.program,
        image: graph.image + 1,
        complete: graph.damage.is_empty(),
        snapshot: graph.cut.until.is_some(),
        aged_out: graph.cut.horizon.is_some(),
        clocks,
    };
    let mut opening = Vec::new();
    write_compact(&mut opening, &header)?;
    // The lists go inside the header's braces.
    output.write_all(&opening[..opening.len() - 1])?;

    let uses = data.page_uses();
    write_list(output, "threads", selection.spans().map(|span| records.thread(span)))?;
    write_list(output, "nodes", selection.spans().flat_map(Span::nodes).map(|node| records.node(node, &uses)))?;
    write_list(output, "edges", records.edges(data))?;
    write_list(output, "inputs", data.inputs.iter().filter_map(|input| records.transfer(input)))?;
    write_list(output, "outputs", data.outputs.iter().filter_map(|output| records.transfer(output)))?;
    output.write_all(b"}\n")
}

fn write_list(output: &mut impl Write, key: &str, items: impl Iterator<Item = impl Serialize>) -> io::Result<()> {
    write!(output, ",\n\"{key}\":[")?;
    for (index, item) in items.enumerate() {
        output.write_all(if index == 0 { b"\n" } else { b",\n" })?;
        write_compact(output, &item)?;
    }
    output.write_all(b"]")
}

impl<'a> Records<'a> {
    fn id(&self, node: NodeId) -> Text<NodeName> {
        Text(self.graph.name(node))
    }

    fn thread(&self, span: Span) -> ThreadRecord<'a> {
        let thread = self.graph.thread_of(span.first);
        ThreadRecord {
            thread: thread.number,
            name: self.graph.process.thread_names.get(&thread.number).map(String::as_str),
            nodes: thread.node_count(),
            creator: thread.creator.map(|node| self.id(node)),
            routine: Source(self.names.place(thread.routine)),
        }
    }

    fn call(&self, node: NodeId) -> Option<CallRecord> {
        self.graph.node(node).call.map(|call| CallRecord {
            name: call.op.name(),
            object: Address(call.object),
            object_name: self.names.object(node),
            error: call.error,
            source: Source(self.names.place(call.site)),
        })
    }

    fn node(&self, node: NodeId, uses: &[PageUse]) -> NodeRecord<'a> {
        let name = self.graph.name(node);
        let entries = if self.clocks == Clocks::Full { self.graph.clock(node) } else { self.graph.clock_changes(node) };
        let own = uses[uses.partition_point(|used| used.nodes.first < node)..]
            .iter()
            .take_while(|used| used.nodes.first == node);
        let pages = own.map(|used| PagesRecord {
            kind: match used.kind {
                PageUseKind::Read => "read",
                PageUseKind::Written => "written",
                PageUseKind::Open => "open",
                PageUseKind::MaybeWritten => "maybe_written",
            },
            address: Address(used.bytes.start),
            count: (used.bytes.end - used.bytes.start) / PAGE_SIZE,
            last: self.id(used.nodes.last),
        });
        NodeRecord {
            id: Text(name),
            thread: name.thread,
            index: name.index,
            clock: Clock(self.graph, entries),
            start: self.graph.predecessor(node).and_then(|before| self.call(before)),
            end: self.call(node),
            branches: self.branches.of(node),
            pages: pages.collect(),
            aged_out: self.graph.cut.horizon.map(|_| self.graph.aged_acquires().binary_search(&node).is_ok()),
            faults: self.graph.faults.as_ref().map(|faults| {
                let record = |&Fault { instruction, address, .. }: &Fault| FaultRecord {
                    address: Address(address),
                    symbol: self.graph.variable_name(address),
                    instruction: instruction.map(Address),
                    source: Source(instruction.map(|instruction| faults.place(self.graph, instruction).into())),
                };
                faults.of_node(node).iter().map(record).collect()
            }),
        }
    }

    fn edges<'s>(&'s self, data: &'s DataFlow) -> impl Iterator<Item = EdgeRecord<'s>> {
        let Self { selection, graph, .. } = *self;
        let plain = |from, to, kind| EdgeRecord { from: self.id(from), to: self.id(to), kind, data: None };
        let control = selection
            .spans()
            .filter(|_| selection.kinds.control)
            .flat_map(|span| span.nodes().zip(span.nodes().skip(1)));
        let acquires = graph.acquires().iter().filter(|acquire| selection.kinds.sync && selection.contains(acquire.to));
        let sync = acquires.flat_map(|&acquire| graph.edges_of(acquire)).filter(|edge| selection.contains(edge.from));
        let data = data.edges().take_while(|_| selection.kinds.data).filter_map(|edge| self.data_edge(&edge));
        let control = control.map(move |(from, to)| plain(from, to, "control"));
        control.chain(sync.map(move |edge| plain(edge.from, edge.to, "sync"))).chain(data)
    }

    fn data_edge(&self, edge: &DataEdge<'_>) -> Option<EdgeRecord<'_>> {
        let (from, to) = (self.selection.clip(edge.from)?, self.selection.clip(edge.to)?);
        // Blocks from different call stacks can have the same name.
        let mut symbols: Vec<_> = edge.labels().map(|label| self.names.label(label)).collect();
        let mut symbols_read: Vec<_> =
            edge.hits().map(|(label, offset)| self.names.label_at(label, offset.into())).collect();
        symbols.sort_unstable();
        symbols.dedup();
        symbols_read.sort_unstable();
        symbols_read.dedup();
        let data = DataRecord {
            from_last: self.id(from.last),
            to_last: self.id(to.last),
            exact: edge.marks.exact(),
            writer_exact: edge.marks.writer_exact,
            ordered: edge.marks.ordered,
            granularity: if edge.is_byte_granular() { "byte" } else { "page" },
            symbols,
            symbols_read,
            own_stack: edge.marks.own_stack,
            libc: edge.marks.libc,
            through_file: edge.marks.through_file,
        };
        Some(EdgeRecord { from: self.id(from.first), to: self.id(to.first), kind: "data", data: Some(data) })
    }

    fn transfer(&self, transfer: &Transfer) -> Option<TransferRecord<'a>> {
        let nodes = self.selection.clip(transfer.nodes)?;
        Some(TransferRecord {
            path: &self.graph.process.files[transfer.file as usize].path,
            node: self.id(nodes.first),
            node_last: self.id(nodes.last),
            offset: transfer.offset,
            length: transfer.length,
            mapped: transfer.mapped,
            exact: transfer.exact,
            source: Source(self.names.place(transfer.site)),
        })
    }
}
