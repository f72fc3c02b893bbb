//! Measures the replay, and holds it against the log of `--accesses unfiltered`, access by access.

use inspector_format::container::Recording;
use inspector_format::event::Event;
use inspector_graph::Graph;

use crate::plan::Plan;
use crate::work::{self, Found, Sink};
use crate::{Counts, Error};

/// How a replay compares with the log of the same run.
#[derive(Debug, Clone, Default)]
pub struct Check {
    pub counts: Counts,
    /// Rebuilt addresses that are the logged ones.
    pub right: u64,
    /// Accesses with another address, size or instruction than the log has at their place, or that it lacks.
    pub wrong: u64,
    pub first_wrong: Option<String>,
}

/// The instruction, the size and the address of each access.
struct List(Vec<(u64, u16, Option<u64>)>);

impl Sink for List {
    fn take<'a>(&mut self, _: usize, _: bool, accesses: impl Iterator<Item = Found<'a>>) {
        self.0.extend(accesses.map(|Found { shape, address, .. }| (shape.instruction, shape.size, address)));
    }
}

impl Sink for () {
    fn take<'a>(&mut self, _: usize, _: bool, accesses: impl Iterator<Item = Found<'a>>) {
        accesses.for_each(drop);
    }
}

impl Counts {
    /// Of about so many `parts` of the run, evenly spread. One has up to a quarter of a million accesses.
    pub fn of_parts(recording: &Recording, graph: &Graph, parts: usize) -> Result<Self, Error> {
        let plan = Plan::new(recording, graph)?;
        let shares = plan.shares();
        let step = (shares.len() / parts.max(1)).max(1);
        let shares: Vec<_> = shares.into_iter().step_by(step).collect();
        Ok(work::replay(&plan, &shares, |_| (), |outcomes| outcomes.for_each(drop)))
    }
}

impl Check {
    /// `recording` must have both samples and the log.
    pub fn of(recording: &Recording, graph: &Graph) -> Result<Self, Error> {
        let (plan, mut check) = (Plan::new(recording, graph)?, Self::default());
        check.counts = work::replay(
            &plan,
            &plan.shares(),
            |_| List(Vec::new()),
            |outcomes| {
                let accesses =
                    outcomes.flat_map(|(share, List(list), _)| list.into_iter().map(|it| (share.path.thread, it)));
                let (mut replayed, mut thread) = (accesses.peekable(), None);
                graph.walk(recording, &mut |_, _| {}, |step, event| match *event {
                    Event::ThreadStart { .. } => {
                        while let Some((_, extra)) = replayed.next_if(|&(owner, _)| Some(owner) == thread) {
                            check.blame(|| format!("{extra:x?} is not in the log"));
                        }
                        thread = Some(graph.node(step.node).thread);
                    }
                    Event::Unfiltered { instruction, address, size, is_regular: true, .. } => {
                        let Some((_, found)) = replayed.next_if(|&(owner, _)| Some(owner) == thread) else { return };
                        let logged = (instruction, size as u16, found.2.and(Some(address)));
                        check.right += u64::from(found == logged && found.2.is_some());
                        if found != logged {
                            check
                                .blame(|| format!("in {}, {found:x?} is logged as {logged:x?}", graph.name(step.node)));
                        }
                    }
                    _ => {}
                });
                replayed.for_each(|(_, extra)| check.blame(|| format!("{extra:x?} is not in the log")));
            },
        );
        Ok(check)
    }

    fn blame(&mut self, describe: impl FnOnce() -> String) {
        self.wrong += 1;
        self.first_wrong.get_or_insert_with(describe);
    }
}
