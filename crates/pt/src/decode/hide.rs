//! Leaves the recorder's own work out of a trace that a processor made.

use std::ops::Range;

use super::blocks::Exit;
use super::flow::{Run, Turn, Visitor};

const DEEPEST_STACK: usize = 4096;

/// Where the code is that is not the program's.
#[derive(Debug, Clone, Default)]
pub struct Runtime {
    pub library: Range<u64>,
    /// Hidden while the library is its caller.
    pub glibc: Vec<Range<u64>>,
}

/// Whom one stream's code is running for.
#[derive(Debug, Default)]
pub struct Hiding {
    is_hidden: bool,
    /// Whether each caller was hidden.
    callers: Vec<bool>,
    /// What the last return said of its caller.
    returned_to: Option<bool>,
    /// Where the flow goes on if nothing else runs in between.
    next: u64,
}

pub struct Filter<'a, V> {
    pub runtime: &'a Runtime,
    pub state: &'a mut Hiding,
    pub visitor: &'a mut V,
}

impl<V> Filter<'_, V> {
    #[inline]
    fn hides(&self, address: u64, for_runtime: bool) -> bool {
        self.runtime.library.contains(&address)
            || for_runtime && self.runtime.glibc.iter().any(|module| module.contains(&address))
    }
}

impl<V: Visitor> Visitor for Filter<'_, V> {
    #[inline]
    fn run(&mut self, run: Run<'_>) {
        let for_runtime = self.state.returned_to.take().unwrap_or(self.state.is_hidden);
        let is_hidden = self.hides(run.start, for_runtime);
        if std::mem::replace(&mut self.state.is_hidden, is_hidden) != is_hidden {
            self.visitor.turn(if is_hidden { Turn::Leave(Some(run.start)) } else { Turn::Start(run.start) });
        }
        if !is_hidden {
            self.visitor.run(run);
        }
        self.state.next = run.end();
        match run.exit {
            Exit::Call | Exit::IndirectCall if self.state.callers.len() < DEEPEST_STACK => {
                self.state.callers.push(is_hidden)
            }
            Exit::Return => self.state.returned_to = Some(self.state.callers.pop().unwrap_or(false)),
            _ => {}
        }
    }

    fn turn(&mut self, turn: Turn) {
        match turn {
            Turn::Start(address) if address != self.state.next => {
                *self.state = Hiding { is_hidden: self.hides(address, false), ..Hiding::default() }
            }
            Turn::Interrupt(address) => self.state.next = address,
            _ => {}
        }
        if !self.state.is_hidden || matches!(turn, Turn::Gap(_)) {
            self.visitor.turn(turn);
        }
    }
}
