//! The report as SARIF 2.1.0, for code scanning in CI.

use std::io;
use std::path::Path;

use inspector_export::json::Source;
use inspector_export::json_text::write_pretty;
use serde_json::{Value, json};

use super::report::{Access, Inversion, Race, Report};

/// Each rule's id, level and description, in the order of the report's lists.
const RULES: [(&str, &str, &str); 4] = [
    ("data-race", "error", "Data race"),
    ("possible-race", "note", "Possible race"),
    ("suspected-race", "note", "Suspicion"),
    ("lock-order-inversion", "warning", "Lock-order inversion"),
];

/// A path under `root` is given relative to it, which is how code hosts find it in a checkout.
fn uri(file: &str, root: &Path) -> String {
    let relative = Path::new(file).strip_prefix(root).ok().filter(|_| root.parent().is_some());
    let path = relative.and_then(Path::to_str).unwrap_or(file);
    let encode = |byte: u8| match byte {
        _ if byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    format!("{}{}", if path.starts_with('/') { "file://" } else { "" }, path.bytes().map(encode).collect::<String>())
}

/// Brackets would start a link.
fn message(text: &str) -> Value {
    json!({ "text": text.replace('\\', "\\\\").replace('[', "\\[").replace(']', "\\]") })
}

struct Writer<'a> {
    root: &'a Path,
    program: &'a str,
}

impl Writer<'_> {
    fn location(&self, source: &Source, text: &str) -> Value {
        let place = source.0.as_deref();
        let file = place.and_then(|place| place.file.as_deref());
        let mut physical = json!({ "artifactLocation": { "uri": uri(file.unwrap_or(self.program), self.root) } });
        if let Some(line) = place.and_then(|place| place.line).filter(|_| file.is_some()) {
            physical["region"] = json!({ "startLine": line });
        }
        json!({ "physicalLocation": physical, "message": message(text) })
    }

    fn result(&self, rule: usize, text: &str, places: Vec<(&Source, String)>) -> Value {
        let mut locations: Vec<_> = places.iter().map(|(source, text)| self.location(source, text)).collect();
        locations.iter_mut().zip(0..).for_each(|(location, id)| location["id"] = id.into());
        let (first, others) = locations.split_at(1.min(locations.len()));
        let (id, level, title) = RULES[rule];
        json!({
            "ruleId": id, "ruleIndex": rule, "level": level, "message": message(&format!("{title} {text}")),
            "locations": first, "relatedLocations": others,
        })
    }

    fn race(&self, rule: usize, race: &Race) -> Value {
        let mut sides = race.accesses.each_ref().map(|access| (&access.source, access.sentence()));
        sides.sort_by_key(|(source, _)| source.0.is_none());
        let doubt = race.doubt().map(|doubt| format!(" Not proved: {doubt}.")).unwrap_or_default();
        let text = format!("on {}: {}, and {}.{doubt}", race.subject(), sides[0].1, sides[1].1);
        let mut result = self.result(rule, &text, sides.into());
        let stack = |access: &Access| {
            let name = |frame: &Source| frame.0.as_ref().map(ToString::to_string).unwrap_or_default();
            let frame = |frame| json!({ "location": self.location(frame, &name(frame)), "threadId": access.thread });
            json!({ "message": message(&access.sentence()), "frames": access.stack.iter().map(frame).collect::<Value>() })
        };
        result["stacks"] = race.accesses.iter().map(stack).collect();
        result
    }

    fn inversion(&self, inversion: &Inversion) -> Value {
        let places = inversion.steps.iter().map(|step| {
            (&step.takes.source, format!("{} takes {}, holding {}", step.node, step.takes.symbol, step.holds.symbol))
        });
        self.result(3, &format!("of {}.", inversion.subject()), places.collect())
    }
}

impl Report {
    /// Paths under `root` are written relative to it.
    pub fn write_sarif(&self, root: &Path, output: &mut impl io::Write) -> io::Result<()> {
        let writer = &Writer { root, program: &self.program };
        let lists = [&self.races, &self.possible, &self.suspicions].into_iter().enumerate();
        let races = lists.flat_map(|(rule, list)| list.iter().map(move |race| writer.race(rule, race)));
        let results: Value = races.chain(self.inversions.iter().map(|it| writer.inversion(it))).collect();
        let rules = RULES.map(|(id, level, title)| {
            json!({ "id": id, "shortDescription": { "text": title }, "defaultConfiguration": { "level": level } })
        });
        let notes: Value = self.notes.iter().map(|note| json!({ "level": "note", "message": message(note) })).collect();
        let log = json!({
            "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
            "version": "2.1.0",
            "runs": [{
                "tool": { "driver": { "name": "Inspector", "version": env!("CARGO_PKG_VERSION"), "rules": rules } },
                "invocations": [{ "executionSuccessful": true, "toolExecutionNotifications": notes }],
                "results": results,
            }],
        });
        write_pretty(output, &log)
    }
}
