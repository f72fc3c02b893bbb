//! Quotes text for Graphviz, so that it is drawn as it is.

use inspector_graph::text::printable;

/// Longer lines make boxes that push the lanes apart.
const MOST_CHARACTERS: usize = 44;

/// Leaves out the middle of a long line, since both a name's start and a path's end matter.
fn shortened(line: &str) -> String {
    let characters: Vec<char> = printable(line).chars().collect();
    if characters.len() <= MOST_CHARACTERS {
        return characters.into_iter().collect();
    }
    let (head, tail) = (&characters[..MOST_CHARACTERS / 2 - 1], &characters[characters.len() - MOST_CHARACTERS / 2..]);
    head.iter().chain(&['…']).chain(tail).collect()
}

/// A quoted string that is drawn as `lines`.
pub fn quoted<T: AsRef<str>>(lines: impl IntoIterator<Item = T>) -> String {
    // Graphviz expands entities in plain strings too.
    let escape = |line: T| shortened(line.as_ref()).replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;");
    format!("\"{}\"", lines.into_iter().map(escape).collect::<Vec<_>>().join("\\n"))
}
