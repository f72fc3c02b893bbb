//! A tree of calls as the user sees it, in text or JSON.

use std::io::{self, Write};
use std::rc::Rc;

use inspector_graph::text::{base_name, printable};
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::code::{Function, Line};
use super::tree::{Item, Tree, Way};
use crate::units::grouped;

#[derive(Debug, Clone, Copy)]
pub struct Options {
    pub json: bool,
    /// How many levels of calls to show.
    pub depth: usize,
    /// Whether to show the calls that the system's libraries make among themselves.
    pub system: bool,
}

#[derive(Serialize)]
pub struct Entry {
    #[serde(flatten)]
    what: What,
    count: u64,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
enum What {
    Line(Line),
    Call {
        #[serde(flatten)]
        function: Function,
        how: Way,
        flow: Vec<Entry>,
    },
    Gap {
        reason: String,
    },
}

pub fn of(tree: &Tree<'_, '_, '_>, options: Options) -> Vec<Entry> {
    entries(tree, 0, options)
}

fn entries(tree: &Tree<'_, '_, '_>, context: usize, options: Options) -> Vec<Entry> {
    let context = &tree.contexts[context];
    let is_veiled = !options.system && context.function.as_ref().is_some_and(|function| function.is_system());
    let (mut entries, mut runs, mut lines) = (Vec::new(), FxHashMap::<u64, u64>::default(), FxHashMap::default());
    for &(ref item, count) in &context.items {
        match item {
            // A line ran as often as the busiest of its instructions.
            Item::Run(code) => code.lines.iter().for_each(|(address, line)| {
                let position = *lines.entry(Rc::as_ptr(line)).or_insert_with(|| {
                    entries.push(Entry { what: What::Line((**line).clone()), count: 0 });
                    entries.len() - 1
                });
                let total = runs.entry(*address).or_default();
                *total += count;
                entries[position].count = entries[position].count.max(*total);
            }),
            Item::Gap(gap) => entries.push(Entry { what: What::Gap { reason: gap.to_string() }, count }),
            &Item::Call(child) => match (&tree.contexts[child].function, options.depth.checked_sub(1)) {
                (Some(function), _) if is_veiled && function.is_system() => {
                    entries.extend(self::entries(tree, child, options))
                }
                (Some(function), Some(depth)) => {
                    let (function, how) = ((**function).clone(), tree.contexts[child].way);
                    let flow = self::entries(tree, child, Options { depth, ..options });
                    entries.push(Entry { what: What::Call { function, how, flow }, count });
                }
                _ => {}
            },
        }
    }
    entries
}

impl Entry {
    pub fn write_text(&self, output: &mut impl Write, depth: usize) -> io::Result<()> {
        let (text, flow) = match &self.what {
            What::Line(Line { file, line, inlined }) => {
                let inlined = inlined.as_ref().map_or(String::new(), |function| format!(" ({function})"));
                (format!("{}:{line}{inlined}", base_name(file)), &[][..])
            }
            What::Gap { reason } => (format!("gap: {reason}"), &[][..]),
            What::Call { function: Function { name, .. }, how, flow } => {
                let text = match how {
                    Way::Within => format!("in {name}"),
                    Way::Called => format!("call {name}"),
                    Way::Entered => format!("enter {name}"),
                    Way::Untraced => format!("call {name} (not traced)"),
                    Way::Recursive => format!("call {name} (recursive)"),
                };
                (text, &flow[..])
            }
        };
        let times = if self.count == 1 { String::new() } else { format!("  ×{}", grouped(self.count)) };
        writeln!(output, "{:indent$}{}{times}", "", printable(&text), indent = 2 * depth)?;
        flow.iter().try_for_each(|entry| entry.write_text(output, depth + 1))
    }
}
