//! What a line of source says about its accesses. On x86 an atomic load or store is mostly a plain move, so only the
//! source tells the two apart.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustc_hash::FxHashMap;

const LARGEST_FILE: u64 = 16 << 20;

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

/// A line, without its comments and strings.
pub struct Statement(String);

impl Statement {
    pub fn mentions(&self, words: &[&str]) -> bool {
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
pub struct Sources(FxHashMap<Vec<u8>, Vec<String>>);

impl Sources {
    fn lines(&mut self, file: &[u8]) -> &[String] {
        self.0.entry(file.to_vec()).or_insert_with(|| {
            let path = Path::new(OsStr::from_bytes(file));
            let is_sane = path.metadata().is_ok_and(|data| data.is_file() && (1..LARGEST_FILE).contains(&data.len()));
            let bytes = if is_sane { std::fs::read(path).unwrap_or_default() } else { Vec::new() };
            String::from_utf8_lossy(&bytes).lines().map(code_of).collect()
        })
    }

    /// With the pragma before it, if there is one.
    pub fn statement(&mut self, file: &[u8], line: u32) -> Option<Statement> {
        let (this, earlier) = self.lines(file).get(..line as usize)?.split_last()?;
        let pragma = earlier.last().filter(|before| before.contains("#pragma"));
        Some(Statement(format!("{} {this}", pragma.map_or("", String::as_str))))
    }

    pub fn has_weak_stores(&mut self, file: &[u8]) -> bool {
        self.lines(file).iter().any(|line| WEAK_STORES.iter().any(|word| line.contains(word)))
    }
}

fn words(code: &str) -> impl Iterator<Item = &str> {
    code.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

fn code_of(line: &str) -> String {
    let (mut code, mut rest) = (String::new(), line);
    let first_opening = |rest: &str| {
        let openings = [("//", "\n"), ("/*", "*/"), ("\"", "\"")].into_iter();
        openings.filter_map(|(opening, closing)| Some((rest.find(opening)?, opening, closing))).min()
    };
    while let Some((start, opening, closing)) = first_opening(rest) {
        code.push_str(&rest[..start]);
        rest = rest[start + opening.len()..].split_once(closing).map_or("", |(_, after)| after);
    }
    code + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_and_strings_say_nothing() {
        let line = Statement(code_of(r#"puts("atomic_store"); /* atomic_load */ LOAD (x); // while atomic_store"#));
        assert!(!line.stores_atomically() && !line.loads_atomically() && !line.loops());
        assert_eq!(line.calls().collect::<Vec<_>>(), ["LOAD", "puts"]);
        assert!(line.calls_macro());
    }
}
