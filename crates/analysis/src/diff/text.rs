//! The answer as text.

use std::fmt::{self, Display, Formatter};

use inspector_graph::text::printable;

use super::Kind;
use super::report::{Difference, LETTERS, Report, Side};

const MOST_SOURCES: usize = 4;

fn line(formatter: &mut Formatter<'_>, indent: usize, text: &str) -> fmt::Result {
    writeln!(formatter, "{:indent$}{}", "", printable(text))
}

impl Display for Report {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        for (letter, run) in LETTERS.iter().zip(&self.recordings) {
            let seed = run.seed.map(|seed| format!(", seed {seed}")).unwrap_or_default();
            line(
                formatter,
                0,
                &format!("{letter}  {}: {}{seed}, schedule {}", run.path, run.program, run.schedule_hash),
            )?;
            run.ending.iter().try_for_each(|ending| line(formatter, 3, &ending.sentence()))?;
        }
        if !self.same_program {
            writeln!(formatter, "\nThese are recordings of different programs, or of different builds of one.")?;
        }
        match self.same_schedule {
            Some(true) => writeln!(formatter, "\nThe runs have the same schedule, and their threads end alike.")?,
            Some(false) => {}
            None => writeln!(formatter, "\nThe recordings have no node in common.")?,
        }
        for (index, difference) in self.differences.iter().enumerate() {
            difference
                .write(formatter, if index == 0 { "The runs part" } else { "Calls or synchronisation first differ" })?;
        }
        if matches!(&self.differences[..], [only] if only.kind == Kind::Turn) {
            writeln!(
                formatter,
                "\nOnly the order of turns differs: calls and synchronisation are the same throughout."
            )?;
        }
        self.notes.iter().try_for_each(|note| writeln!(formatter, "\n{note}"))
    }
}

impl Difference {
    fn write(&self, formatter: &mut Formatter<'_>, opening: &str) -> fmt::Result {
        let node = self.sides.iter().flatten().next().map_or("", |side| &side.node);
        let at = self.turn.map_or(node.to_owned(), |turn| format!("turn {turn}"));
        let how = match (self.kind, &self.sides) {
            (Kind::Turn, [Some(first), Some(second)]) if first.thread != second.thread => "another thread got it",
            (Kind::Turn, [Some(_), Some(_)]) => "its thread took it in another node",
            (_, [None, _] | [_, None]) => "only one run got so far",
            (Kind::Call, _) => "it ends in another call",
            (Kind::Result, _) => "its call has another result",
            (Kind::Sync, _) => "it synchronised with another node",
            (Kind::End, _) => "its thread ends there in one run, or in another way",
        };
        writeln!(formatter, "\n{opening} at {at}: {how}.")?;
        for (letter, side) in LETTERS.iter().zip(&self.sides) {
            let Some(side) = side else {
                line(
                    formatter,
                    2,
                    &format!("{letter}  has no such {}", if self.turn.is_some() { "turn" } else { "thread" }),
                )?;
                continue;
            };
            line(formatter, 2, &format!("{letter}  {}", side.sentence()))?;
            for caller in side.callers.iter().filter_map(|caller| caller.0.as_ref()) {
                line(formatter, 7, &format!("called from {caller}"))?;
            }
            match side.synchronised_with.as_deref() {
                Some([]) => line(formatter, 7, "without following another thread")?,
                Some(sources) => {
                    for source in sources.iter().take(MOST_SOURCES) {
                        line(formatter, 7, &format!("after {}", source.sentence()))?;
                    }
                    if sources.len() > MOST_SOURCES {
                        line(formatter, 7, "and after more")?;
                    }
                }
                None => {}
            }
        }
        self.last_common.iter().try_for_each(|side| line(formatter, 2, &format!("Last in common: {}", side.sentence())))
    }
}

impl Side {
    fn sentence(&self) -> String {
        let name = self.thread_name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
        let place = self.source.0.as_ref().map(|place| format!(" at {place}")).unwrap_or_default();
        format!("{}{name} {}{place}", self.node, self.action)
    }
}
