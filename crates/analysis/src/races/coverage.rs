//! Says what a recording could and could not have shown.

use inspector_format::Stamp;
use inspector_graph::Graph;

use super::Level;

const FOR_MORE: &str = "Record with `--accesses all` to check every access.";
pub const CUT_BUFFERS: &str =
    "Some buffers of system calls were too large to check whole. Races on the rest of them are missed.";

pub fn notes(graph: &Graph, level: Level, unseen_from: Stamp, has_source: bool, withheld: usize) -> Vec<String> {
    let mut notes = vec![match level {
        Level::Pages => format!(
            "This recording has the bytes that each thread changed, and its first access to each page. It can show two \
             threads that write the same bytes. It misses most reads, most stores of the value that was there, and \
             pages that were too busy to compare. {FOR_MORE}"
        ),
        Level::Writes => format!(
            "This recording has every write, and a thread's first read of a page. It can show two threads that write \
             the same bytes, and misses most reads. {FOR_MORE}"
        ),
        Level::Sampled => format!(
            "This recording has sampled accesses and those that could be rebuilt from them. It shows a race only if \
             both sides are among those. {FOR_MORE}"
        ),
        Level::Accesses => "This recording has every load, store and atomic instruction of the program and its \
            libraries. Races inside glibc are left out, as are those that only the memory order of an atomic makes."
            .to_owned(),
    }];
    let from = match unseen_from {
        _ if level == Level::Sampled => None,
        Stamp::MAX => None,
        0 if graph.process.shared && graph.process.switch.is_none() => Some("With `--memory shared`, atomics"),
        0 => Some("The program's source has atomic loads and stores, which"),
        _ => Some("The program went on to synchronise by itself. From then on, its atomics"),
    };
    notes.extend(from.map(|from| format!("{from} may order threads unseen, so no race can be proved.")));
    if !has_source && graph.threads().len() > 1 {
        notes.push(
            "The program's source is not at hand, so its atomic loads and stores look like plain ones. Build it with \
             `-g`, and leave the source where it was compiled."
                .into(),
        );
    }
    if withheld != 0 {
        notes.push(format!("Conflicts that it cannot judge: {withheld}. `--suspicions` lists them."));
    }
    if graph.cut.horizon.is_some() {
        notes.push("The start of the run has aged out of the ring, and its accesses were not checked.".into());
    }
    if graph.cut.until.is_some() || !graph.damage.is_empty() {
        notes.push("The recording ends before the run did, and later accesses were not checked.".into());
    }
    notes.push(match graph.threads().len() {
        0 | 1 => "The run had no second thread.".into(),
        _ => "Only this run was checked: another input or another order of locking may race.".into(),
    });
    notes
}
