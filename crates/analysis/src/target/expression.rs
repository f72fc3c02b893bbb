//! The syntax of what a user asks about: `0x1234`, `name`, `scope::name.field[3]+8`.

use std::fmt;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Selector {
    Field(String),
    Index(u64),
}

impl fmt::Display for Selector {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Field(name) => write!(formatter, ".{name}"),
            Self::Index(index) => write!(formatter, "[{index}]"),
        }
    }
}

pub const NEEDS_VALUES: &str =
    "a recording holds no values, so it cannot follow a pointer; ask in `inspector gdb FILE CORE`";

pub fn number(text: &str) -> Option<u64> {
    let text = text.trim();
    match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

/// Takes a final `+NUMBER` off.
pub fn split_offset(text: &str) -> (&str, Option<u64>) {
    let split = text.rsplit_once('+').and_then(|(head, offset)| Some((head.trim(), Some(number(offset)?))));
    split.unwrap_or((text.trim(), None))
}

/// Splits at each `::` that is not inside brackets.
pub fn scopes(name: &str) -> Vec<&str> {
    let (mut scopes, mut start, mut depth) = (Vec::new(), 0, 0_usize);
    for (index, byte) in name.bytes().enumerate() {
        match byte {
            b'<' | b'(' | b'{' if !name[..index].trim_end_matches('<').ends_with("operator") => depth += 1,
            b'(' => depth += 1,
            b'>' | b')' | b'}' => depth = depth.saturating_sub(1),
            b':' if depth == 0 && index >= start && name[index..].starts_with("::") => {
                scopes.push(&name[start..index]);
                start = index + 2;
            }
            _ => {}
        }
    }
    scopes.push(&name[start..]);
    scopes
}

/// The scopes and name of the variable, and what is selected in it.
pub fn parse(text: &str) -> Result<(Vec<&str>, Vec<Selector>), String> {
    let mut path = scopes(text);
    let last = path.pop().unwrap_or_default();
    if last.contains("->") || text.trim_start_matches('(').starts_with('*') {
        return Err(NEEDS_VALUES.into());
    }
    let malformed = || "expected a name such as `count`, `table+8` or `queue.jobs[3].size`, or `0xADDRESS`".to_owned();
    let (name, mut rest) = last.split_at(last.find(['.', '[']).unwrap_or(last.len()));
    let mut selectors = Vec::new();
    while !rest.is_empty() {
        if let Some(after) = rest.strip_prefix('.') {
            let (field, after) = after.split_at(after.find(['.', '[']).unwrap_or(after.len()));
            selectors.push(Selector::Field(
                Some(field.trim()).filter(|field| !field.is_empty()).ok_or_else(malformed)?.into(),
            ));
            rest = after;
        } else {
            let (index, after) = rest.strip_prefix('[').and_then(|rest| rest.split_once(']')).ok_or_else(malformed)?;
            selectors.push(Selector::Index(number(index).ok_or("an index must be a number that is not negative")?));
            rest = after;
        }
    }
    path.push(Some(name.trim()).filter(|name| !name.is_empty()).ok_or_else(malformed)?);
    Ok((path.into_iter().map(|scope| scope.trim_matches('\'')).collect(), selectors))
}
