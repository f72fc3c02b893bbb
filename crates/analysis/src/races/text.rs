//! The report for people.

use std::fmt::{self, Display, Formatter};

use inspector_export::json::Source;
use inspector_export::units::counted;
use inspector_graph::text::printable;

use super::report::{Access, Inversion, Lock, Race, Report};

const WIDTH: usize = 100;

fn at(source: &Source) -> String {
    source.0.as_ref().map_or("a place that was not recorded".into(), ToString::to_string)
}

impl Race {
    pub(super) fn subject(&self) -> String {
        match self.offset {
            0 => self.symbol.clone(),
            offset if self.is_variable => format!("{}+{offset}", self.symbol),
            offset => format!("byte {offset} of {}", self.symbol),
        }
    }

    pub(super) fn doubt(&self) -> Option<String> {
        let flag = self.flag.as_ref().map(|flag| format!(" (the flag is {flag})"));
        self.reason.map(|reason| format!("{reason}{}", flag.unwrap_or_default()))
    }

    fn lines(&self, title: &str) -> Vec<String> {
        let bytes = self.address.as_ref().map(|address| format!(", at {address}")).unwrap_or_default();
        let mut lines = vec![format!("{title} on {}{bytes}", self.subject())];
        lines.extend(self.doubt().map(|doubt| format!("  Not proved: {doubt}.")));
        for access in &self.accesses {
            lines.push(format!("  {}", access.sentence()));
            let inner = access.stack.first().filter(|frame| frame.0 != access.source.0);
            lines.extend(inner.map(|frame| format!("      inside {}", at(frame))));
            let callers = access.own_frames.iter().skip_while(|&frame| Some(frame) != access.source.0.as_deref());
            lines.extend(callers.skip(1).map(|frame| format!("      called from {frame}")));
            lines.extend(access.locks.iter().map(|lock| format!("    holding {}", taken(lock))));
            lines.extend(access.locks.is_empty().then(|| "    holding no lock".into()));
            let created = access.created.as_ref();
            lines.extend(
                created.map(|by| format!("    T{} was created by T{} in {}", access.thread, by.thread, at(&by.source))),
            );
        }
        lines
    }
}

impl Access {
    pub(super) fn sentence(&self) -> String {
        let verb = match (self.operation, self.kind) {
            (Some("free"), _) => "frees it",
            (Some("atomic"), _) => "updates it atomically",
            (Some(_), "write") => "has the kernel write it",
            (Some(_), _) => "has the kernel read it",
            (None, "write") => "writes it",
            (None, _) => "reads it",
        };
        let name = self.thread_name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
        format!("{}{name} {verb} in {}", self.node, at(&self.source))
    }
}

fn taken(lock: &Lock) -> String {
    format!("{}, taken in {}", lock.symbol, at(&lock.source))
}

impl Inversion {
    pub(super) fn subject(&self) -> String {
        self.steps.iter().map(|step| step.holds.symbol.as_str()).collect::<Vec<_>>().join(", ")
    }

    fn lines(&self) -> Vec<String> {
        let mut lines = vec![format!("Lock-order inversion of {}", self.subject())];
        for step in &self.steps {
            lines.push(format!("  {} takes {} in {}", step.node, step.takes.symbol, at(&step.takes.source)));
            lines.push(format!("    holding {}", taken(&step.holds)));
        }
        lines
    }
}

fn wrap(formatter: &mut Formatter<'_>, text: &str) -> fmt::Result {
    let mut column = 0;
    for word in text.split(' ') {
        let breaks = column + word.len() >= WIDTH;
        let gap = if breaks { "\n" } else { " " };
        write!(formatter, "{}{word}", if column == 0 { "" } else { gap })?;
        column = if breaks { 0 } else { column } + word.len() + 1;
    }
    writeln!(formatter)
}

impl Display for Report {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let lists = [("Data race", &self.races), ("Possible race", &self.possible), ("Suspicion", &self.suspicions)];
        let races = lists.iter().flat_map(|(title, list)| list.iter().map(|race| race.lines(title)));
        for lines in races.chain(self.inversions.iter().map(Inversion::lines)) {
            lines.iter().try_for_each(|line| writeln!(formatter, "{}", printable(line)))?;
            writeln!(formatter)?;
        }
        match self.races.len() {
            0 => write!(formatter, "No data race found")?,
            count => write!(formatter, "{} found", counted(count as u64, "data race"))?,
        }
        let others = [
            (self.possible.len(), "possible race"),
            (self.suspicions.len(), "suspicion"),
            (self.inversions.len(), "lock-order inversion"),
            (self.suppressed, "suppressed report"),
        ];
        for (count, what) in others.into_iter().filter(|&(count, _)| count != 0) {
            write!(formatter, "; {}", counted(count as u64, what))?;
        }
        writeln!(formatter, ".")?;
        self.notes.iter().try_for_each(|note| wrap(formatter, &printable(note)))
    }
}
