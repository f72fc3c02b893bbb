//! What a line of source says about its accesses. On x86 an atomic load or store is mostly a plain move, so only the
//! source tells the two apart.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustc_hash::{FxHashMap, FxHashSet};

const LARGEST_FILE: u64 = 16 << 20;
const MOST_HEADERS: usize = 4096;
/// Where a header is looked for, from the folder of the file that includes it.
const HEADER_FOLDERS: [&str; 4] = ["", "include", "..", "../include"];
const DEEPEST_MACRO: usize = 4;

const LOADS: &[&str] = &["atomic_load", "atomic_read", "omp atomic", ".load(", "->load(", "load_acquire", "READ_ONCE"];
const STORES: &[&str] = &[
    "atomic_store",
    "atomic_set",
    "atomic_flag_clear",
    "__atomic_clear",
    "__sync_lock_release",
    "omp atomic",
    ".store(",
    "->store(",
    "store_release",
    "WRITE_ONCE",
];
/// What may make a store that is atomic and has no atomic instruction.
const WEAK_STORES: &[&str] = &[
    "memory_order",
    "__ATOMIC_REL",
    "__sync_lock_release",
    "omp atomic",
    "Release",
    "Relaxed",
    "store_release",
    "WRITE_ONCE",
];
const ORDERS: &[&str] = &["acquire", "release", "acq_rel", "acqrel", "seq_cst", "seqcst", "consume"];

/// A line, without its comments and strings, and followed by what its macros say of atomics.
pub struct Statement(String);

impl Statement {
    fn mentions(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.0.contains(word))
    }

    pub fn loads_atomically(&self) -> bool {
        self.mentions(LOADS)
    }

    pub fn stores_atomically(&self) -> bool {
        self.mentions(STORES)
    }

    pub fn is_relaxed(&self) -> bool {
        let lower = Self(self.0.to_lowercase());
        lower.mentions(&["relaxed"]) && !lower.mentions(ORDERS)
    }

    /// The names that are called, or look it.
    pub fn calls(&self) -> impl Iterator<Item = &str> {
        let heads = self.0.rsplit('(').skip(1);
        heads.filter_map(|head| head.trim_end().rsplit(|c: char| !c.is_alphanumeric() && c != '_').next())
    }

    pub fn calls_macro(&self) -> bool {
        self.calls().any(|name| name.len() > 1 && !name.contains(char::is_lowercase))
    }

    pub fn loops(&self) -> bool {
        words(&self.0).any(|word| word == "while")
    }

    pub fn accumulates(&self) -> bool {
        let reads_its_target = self.0.split_once(" = ").is_some_and(|(target, value)| {
            words(target).last().is_some_and(|name| words(value).any(|word| word == name))
        });
        reads_its_target || self.mentions(&["++", "--", "+=", "-=", "*=", "|=", "&=", "^="])
    }
}

#[derive(Default)]
pub struct Sources {
    /// The code of each line. A file that is not at hand has none.
    files: FxHashMap<Vec<u8>, Vec<String>>,
    /// For each macro that has to do with atomics, the words that show it.
    macros: FxHashMap<String, String>,
    /// Some of the program's own source is at hand.
    pub is_at_hand: bool,
    /// It has atomic stores that are plain moves.
    pub has_weak_stores: bool,
}

impl Sources {
    /// Reads the program's `own` files, and the macros of the headers that lie near them.
    pub fn new(own: &[&[u8]]) -> Self {
        let mut sources = Self::default();
        let (mut headers, mut definitions) = (Vec::new(), Vec::new());
        for &file in own {
            let (path, text) = (path_of(file), read(path_of(file)));
            headers.extend(included(path, &text));
            let lines = code_of(&text);
            definitions.extend(definitions_in(&lines));
            sources.files.insert(file.to_vec(), lines);
        }
        let mut seen = FxHashSet::default();
        while let Some(header) = headers.pop() {
            if seen.len() < MOST_HEADERS && seen.insert(header.clone()) {
                let text = read(&header);
                headers.extend(included(&header, &text));
                definitions.extend(definitions_in(&code_of(&text)));
            }
        }
        (0..DEEPEST_MACRO).for_each(|_| definitions.iter().for_each(|(name, body)| sources.define(name, body)));
        let lines = || sources.files.values().flatten();
        let is_weak = |line: &String| sources.expand(line).mentions(WEAK_STORES);
        Self { is_at_hand: lines().next().is_some(), has_weak_stores: lines().any(is_weak), ..sources }
    }

    /// A macro that is defined in several ways counts as all of them.
    fn define(&mut self, name: &str, body: &str) {
        let all = self.expand(&format!("{name} {body}")).0;
        let lower = all.to_lowercase();
        let deeds = [LOADS, STORES, WEAK_STORES].into_iter().flatten().filter(|&word| all.contains(word));
        let orders = ORDERS.iter().chain(&["relaxed"]).filter(|&word| lower.contains(word));
        let telling: Vec<_> = deeds.chain(orders).copied().collect();
        if !telling.is_empty() {
            self.macros.insert(name.to_owned(), telling.join(" "));
        }
    }

    fn expand(&self, code: &str) -> Statement {
        let macros = words(code).filter_map(|word| self.macros.get(word));
        Statement(macros.fold(code.to_owned(), |code, telling| code + " " + telling))
    }

    /// With the pragma before it, if there is one.
    pub fn statement(&mut self, file: &[u8], line: u32) -> Option<Statement> {
        let lines = self.files.entry(file.to_vec()).or_insert_with(|| code_of(&read(path_of(file))));
        let (this, earlier) = lines.get(..line as usize)?.split_last()?;
        let pragma = earlier.last().filter(|before| before.contains("#pragma"));
        let code = format!("{} {this}", pragma.map_or("", String::as_str));
        Some(self.expand(&code))
    }
}

fn path_of(file: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(file))
}

/// Empty unless it is an ordinary file of a sane size.
fn read(path: &Path) -> String {
    let is_sane = path.metadata().is_ok_and(|data| data.is_file() && (1..LARGEST_FILE).contains(&data.len()));
    String::from_utf8_lossy(&if is_sane { std::fs::read(path).unwrap_or_default() } else { Vec::new() }).into()
}

/// What follows `#name`, if the line is that directive.
fn directive<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    Some(line.trim_start().strip_prefix('#')?.trim_start().strip_prefix(name)?.trim_start())
}

fn included(file: &Path, text: &str) -> impl Iterator<Item = PathBuf> {
    text.lines().filter_map(|line| {
        let name = directive(line, "include")?.split(['"', '<', '>']).nth(1)?;
        HEADER_FOLDERS.iter().find_map(|folder| file.parent()?.join(folder).join(name).canonicalize().ok())
    })
}

/// The name and the whole text of each macro.
fn definitions_in(lines: &[String]) -> impl Iterator<Item = (String, String)> {
    lines.split_inclusive(|line| !line.trim_end().ends_with('\\')).filter_map(|lines| {
        let name = words(directive(&lines[0], "define")?).next()?;
        Some((name.to_owned(), lines.concat()))
    })
}

fn words(code: &str) -> impl Iterator<Item = &str> {
    code.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// Each line, without its comments and strings.
fn code_of(text: &str) -> Vec<String> {
    let first_opening = |rest: &str| {
        let openings = [("//", "\n"), ("/*", "*/"), ("\"", "\"")].into_iter();
        openings.filter_map(|(opening, closing)| Some((rest.find(opening)?, opening, closing))).min()
    };
    let mut in_comment = false;
    let strip = |line: &str| {
        let line = line.replace(r"\\", "").replace("\\\"", "").replace("'\"'", "");
        let line = if std::mem::take(&mut in_comment) { format!("/*{line}") } else { line };
        let (mut code, mut rest) = (String::new(), line.as_str());
        while let Some((start, opening, closing)) = first_opening(rest) {
            code.push_str(&rest[..start]);
            let after = rest[start + opening.len()..].split_once(closing).map(|(_, after)| after);
            (rest, in_comment) = (after.unwrap_or_default(), after.is_none() && opening == "/*");
        }
        code + rest
    };
    text.lines().map(strip).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_and_strings_say_nothing() {
        let text = r#"puts("atomic_store"); /* atomic_load */ LOAD (x); // while atomic_store"#;
        let line = Statement(code_of(text).concat());
        assert!(!line.stores_atomically() && !line.loads_atomically() && !line.loops());
        assert_eq!(line.calls().collect::<Vec<_>>(), ["LOAD", "puts"]);
        assert!(line.calls_macro());
        assert_eq!(code_of("a/*\nReleased\n*/b\"\\\"/*\"\nc'\"'d"), ["a", "", "b", "cd"]);
    }
}
