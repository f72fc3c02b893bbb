//! Suppression files, in ThreadSanitizer's syntax.

use std::collections::BTreeSet;
use std::io;

use inspector_export::json::Source;
use inspector_graph::text::{base_name, printable};

use super::report::{Access, Inversion, Race, Report};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    Race,
    /// Only the innermost frames count.
    RaceTop,
    Deadlock,
    Library,
    /// It is about reports that are never made here.
    Unused,
}

const KINDS: [(&str, Kind); 7] = [
    ("race", Kind::Race),
    ("race_top", Kind::RaceTop),
    ("deadlock", Kind::Deadlock),
    ("called_from_lib", Kind::Library),
    ("mutex", Kind::Unused),
    ("thread", Kind::Unused),
    ("signal", Kind::Unused),
];

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Suppressions(Vec<(Kind, String)>);

impl Suppressions {
    /// Adds the rules of a file. An error names its line.
    pub fn add(&mut self, bytes: &[u8]) -> Result<(), String> {
        let text = decode(bytes).replace("\r\n", "\n");
        for (line, number) in text.split(['\n', '\r']).zip(1..) {
            let line = line.trim_matches(is_blank);
            if !line.is_empty() && !line.starts_with('#') {
                self.0.push(parse(line).map_err(|error| format!("line {number}: {error}"))?);
            }
        }
        Ok(())
    }

    pub(super) fn apply(&self, report: &mut Report) {
        for races in [&mut report.races, &mut report.possible, &mut report.suspicions] {
            report.suppressed += races.extract_if(.., |race| self.hides_race(race)).count();
        }
        report.suppressed += report.inversions.extract_if(.., |inversion| self.hides_inversion(inversion)).count();
    }

    fn hides_race(&self, race: &Race) -> bool {
        let tops = || race.accesses.iter().flat_map(|access| access.stack.first().into_iter().chain([&access.source]));
        let frames = || race.accesses.iter().flat_map(|access| &access.stack).chain(&race.allocated);
        let creators = || race.accesses.iter().filter_map(|access| Some(&access.created.as_ref()?.source));
        self.0.iter().any(|(kind, pattern)| match kind {
            Kind::Race => {
                frames().chain(creators()).any(|frame| names(pattern, frame))
                    || (race.is_variable || pattern.starts_with('^')) && matches_name(pattern, &race.symbol)
                    || pattern == "*"
            }
            Kind::RaceTop => tops().any(|frame| names(pattern, frame)),
            Kind::Library => tops().filter_map(|it| it.0.as_ref()?.module.as_ref()).any(|it| matches(pattern, &it.0)),
            Kind::Deadlock | Kind::Unused => false,
        })
    }

    fn hides_inversion(&self, inversion: &Inversion) -> bool {
        let locks = || inversion.steps.iter().flat_map(|step| [&step.holds, &step.takes]);
        self.0.iter().filter(|(kind, _)| *kind == Kind::Deadlock).any(|(_, pattern)| {
            locks().any(|lock| matches_name(pattern, &lock.symbol) || lock.stack.iter().any(|it| names(pattern, it)))
        })
    }
}

impl Report {
    /// Writes a suppression file that hides all of this report.
    pub fn write_suppressions(&self, output: &mut impl io::Write) -> io::Result<()> {
        let function = |access: &Access| access.source.0.as_ref()?.function.clone();
        let module = |access: &Access| Some(access.source.0.as_ref()?.module.as_ref()?.0.clone());
        let races = self.races.iter().chain(&self.possible).chain(&self.suspicions).map(|race| {
            let code = || race.accesses.iter().find_map(function).or_else(|| race.accesses.iter().find_map(module));
            let name = if race.is_variable { None } else { code() };
            ("race", name.unwrap_or_else(|| race.symbol.clone()), format!("Race on {}", race.symbol))
        });
        let inversions = self.inversions.iter().filter_map(|inversion| {
            let lock = &inversion.steps.first()?.takes;
            let name = lock.source.0.as_ref().and_then(|place| place.function.as_ref()).unwrap_or(&lock.symbol);
            Some(("deadlock", name.clone(), format!("Lock-order inversion of {}", inversion.subject())))
        });
        let mut written = BTreeSet::new();
        for (kind, name, comment) in races.chain(inversions) {
            let pattern = name.replace(|c: char| c.is_control() || matches!(c, '^' | '$' | '#'), "*");
            if written.insert((kind, pattern.clone())) {
                writeln!(output, "# {}\n{kind}:^{pattern}$", printable(&comment))?;
            }
        }
        Ok(())
    }
}

fn is_blank(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}' | '\0')
}

/// UTF-8, UTF-16 or UTF-32, with or without a byte-order mark; or else Latin-1.
fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect::<Vec<_>>())
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        bytes.as_chunks().0.iter().map(|&four| char::from_u32(unit(four)).unwrap_or('\u{fffd}')).collect()
    };
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=255, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        _ => bytes.utf8_chunks().fold(String::new(), |mut text, chunk| {
            text.push_str(chunk.valid());
            text.extend(chunk.invalid().iter().map(|&byte| char::from(byte)));
            text
        }),
    }
}

fn parse(line: &str) -> Result<(Kind, String), String> {
    let shown = |text: &str| text.chars().take(60).collect::<String>();
    let Some((name, pattern)) = line.split_once(':') else {
        return Err(format!("\"{}\" has no colon; write a rule as race:PATTERN", shown(line)));
    };
    let name = name.trim_matches(is_blank);
    let Some(&(_, kind)) = KINDS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) else {
        return Err(format!("\"{}\" is no kind of rule; use one of {}", shown(name), KINDS.map(|it| it.0).join(", ")));
    };
    let comment = pattern.match_indices('#').find(|&(index, _)| pattern[..index].ends_with(is_blank));
    match pattern[..comment.map_or(pattern.len(), |(index, _)| index)].trim_matches(is_blank) {
        "" => Err(format!("\"{name}:\" needs a pattern: a function, variable, file or library")),
        pattern => Ok((kind, pattern.into())),
    }
}

fn names(pattern: &str, frame: &Source) -> bool {
    frame.0.as_ref().is_some_and(|place| {
        let files = place.file.iter().flat_map(|file| [file.as_str(), base_name(file)]);
        place.function.as_ref().is_some_and(|function| matches_name(pattern, function))
            || files.chain(place.module.iter().map(|module| module.0.as_str())).any(|name| matches(pattern, name))
    })
}

/// A C++ function may be named without its parameters, and a C function's static without its number.
fn matches_name(pattern: &str, name: &str) -> bool {
    matches(pattern, name) || name.split_once(['(', '.']).is_some_and(|(short, _)| matches(pattern, short))
}

/// `*` is any text. Without `^` or `$`, the pattern may match anywhere.
fn matches(pattern: &str, text: &str) -> bool {
    let (from_start, pattern) = pattern.strip_prefix('^').map_or((false, pattern), |rest| (true, rest));
    let (to_end, pattern) = pattern.strip_suffix('$').map_or((false, pattern), |rest| (true, rest));
    let mut parts: Vec<_> = pattern.split('*').collect();
    parts.splice(0..0, (!from_start).then_some(""));
    parts.extend((!to_end).then_some(""));
    let [first, middle @ .., last] = &parts[..] else { return pattern == text };
    let inner = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    inner.and_then(|inner| middle.iter().try_fold(inner, |rest, part| Some(rest.split_once(part)?.1))).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(bytes: &[u8]) -> Result<Suppressions, String> {
        let mut suppressions = Suppressions::default();
        suppressions.add(bytes).map(|()| suppressions)
    }

    #[test]
    fn patterns() {
        let hits = [("oun", "counter"), ("^c*r$", "counter"), ("^ab$", "ab"), ("a*b*c", "xaxbxcx"), ("b$", "bab")];
        let misses = [("^oun", "counter"), ("^a$", "aa"), ("^ab*ba$", "aba"), ("b*a", "ab"), ("a$", "ab")];
        assert!(hits.iter().all(|(pattern, text)| matches(pattern, text)));
        assert!(!misses.iter().any(|(pattern, text)| matches(pattern, text)));
    }

    #[test]
    fn every_way_of_saving_gives_the_same_rules() {
        let plain = load("race:zähler\ndeadlock:ns::f\n".as_bytes()).unwrap();
        let text = "# why\r\n\r\n \trace : zähler \u{a0}# known\rDeadlock:ns::f";
        for text in [text.to_owned(), format!("\u{feff}{text}")] {
            let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
            let utf32 = text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect();
            for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), utf32] {
                assert_eq!(load(&bytes).unwrap(), plain);
            }
        }
        assert_eq!(load(b"race:z\xe4hler\ndeadlock:ns::f").unwrap(), plain);
    }

    #[test]
    fn errors_name_their_line() {
        for (text, start) in [("race:a\r\n\r\ncounter", "line 3: "), ("rase:a", "line 1: "), ("#\nrace: ", "line 2: ")]
        {
            assert!(load(text.as_bytes()).unwrap_err().starts_with(start), "{text}");
        }
    }
}
