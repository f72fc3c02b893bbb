//! What the reports call places, threads and the objects of calls.

use inspector_export::json::Source;
use inspector_format::SiteId;
use inspector_format::sync_op::Effect;
use inspector_graph::{Graph, NodeId, Thread};

/// A longer name of a start routine is a template's, and tells a reader nothing.
const LONGEST_ROUTINE: usize = 40;

pub fn source(graph: &Graph, site: SiteId) -> Source {
    Source(graph.place(site).map(Into::into))
}

/// Its own, or else that of its start routine.
pub fn thread_name(graph: &Graph, thread: &Thread) -> Option<String> {
    let routine = || graph.place(thread.routine)?.function.filter(|name| name.len() <= LONGEST_ROUTINE);
    graph.process.thread_names.get(&thread.number).cloned().or_else(routine)
}

/// What the call that ends `node` works on, if that has a name which another run would give it too.
pub fn call_object(graph: &Graph, node: NodeId) -> Option<String> {
    let call = graph.node(node).call?;
    match call.op.effect() {
        Effect::Create => Some(format!("T{}", call.object)),
        Effect::Join => graph.joined_thread(node).map(|thread| format!("T{}", thread.number)),
        _ => graph.variable_name(call.object),
    }
}
