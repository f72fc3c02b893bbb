//! What limits an answer, and which option of `record` lifts the limit.

use inspector_export::units::{bytes, list};
use inspector_graph::{Graph, NodeId, Thread};

use super::gather::Gathered;
use super::judge::{Judge, Verdict};
use super::report::Status;
use super::write::Cause;
use crate::target::Target;

const TRACE: &str = "--accesses writes";
const EXACT: &str = "--exact";

/// The threads that may have written before the moment in question, but after their logs stop.
pub fn threads_cut_short(graph: &Graph, at: Option<NodeId>) -> impl Iterator<Item = &Thread> {
    let moment = at.map_or(u64::MAX, |at| graph.node(at).end);
    graph.threads().iter().filter(move |thread| thread.end.is_none() && graph.node(thread.nodes.last).start < moment)
}

/// The options, and some sentences.
pub fn advise(
    judge: &Judge,
    target: &Target,
    found: &Gathered,
    status: Status,
    whole: &Verdict,
) -> (Vec<&'static str>, Vec<String>) {
    let (graph, writes) = (judge.graph, &whole.writes);
    let traced = graph.process.tracing.writes;
    let any = |cause| writes.iter().any(|write| write.cause == cause);
    let (mut options, mut notes) = (Vec::new(), target.notes.clone());
    let mut note = |applies: bool, remedies: &[&'static str], text: &str| {
        if applies {
            options.extend(remedies.iter().filter(|&&option| !(traced || option == EXACT && graph.process.exact)));
            notes.push(text.to_owned());
        }
    };

    let size = found.table.bytes.end - found.table.bytes.start;
    note(target.size > size, &[], &format!("Only the first {} were looked at.", bytes(size)));
    note(found.is_shared, &[], "The mapping is shared, and what other processes write is not recorded.");
    let cut_short = list(threads_cut_short(graph, judge.at).map(|thread| format!("T{}", thread.number)), 5);
    note(!cut_short.is_empty(), &[], &format!("The log of {cut_short} stops early, so later writes may be missing."));
    if let Some((earlier, later)) = whole.unordered {
        let (earlier, later) = (graph.name(earlier.nodes.last), graph.name(later.first));
        note(true, &[], &format!("{later} wrote later than {earlier}, but no synchronisation call orders the two."));
    }
    let past: Vec<_> = writes.iter().filter(|write| write.cause.is_certain() && judge.is_past(write)).collect();
    let overlap = past.iter().any(|write| write.nodes != past[0].nodes);
    let takes_turns = graph.process.seed.is_some() && !graph.process.shared;
    let order = if graph.process.shared { "" } else { " The later commit wins, which is probably the first listed." };
    note(
        overlap && takes_turns,
        &[],
        "No synchronisation call orders these writes. The later turn wins, which is probably the first listed.",
    );
    note(
        overlap && !takes_turns,
        &[TRACE],
        &format!("These writes may overlap in time, and no synchronisation call orders them.{order}"),
    );
    note(
        writes.iter().any(|write| !judge.is_past(write)),
        &[],
        "Another thread ran at the same time as that node, and may have written before its end or after it.",
    );
    note(any(Cause::Contested), &[TRACE], "Several threads had the page writable, so a diff cannot tell who wrote.");
    note(any(Cause::Loose), &[EXACT, TRACE], "To save time, the page was left unwatched.");
    note(
        !found.is_tracked(graph),
        &[TRACE],
        "Stores to thread-local storage, glibc's data and System V segments go unseen.",
    );
    note(
        !traced && status == Status::NeverWritten,
        &[TRACE],
        "A store of the value that is already there may go unseen.",
    );
    note(
        target.is_size_guessed && !traced,
        &[],
        "This is about one byte, and a diff misses the bytes of a store that stay the same; --size asks about more.",
    );
    if !traced && any(Cause::Change) {
        options.push(TRACE);
    }
    options.sort_unstable();
    options.dedup();
    (options, notes)
}
