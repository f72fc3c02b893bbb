//! Copies the source lines that a page mentions, with a few around each.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use inspector_graph::Graph;
use inspector_graph::text::decode;
use serde_json::{Value, json};

/// As `CONTEXT` in `page/source.js`.
const CONTEXT: u64 = 2;
const MOST_FILE_BYTES: u64 = 16 << 20;
const MOST_CHARACTERS: usize = 200;

/// For each `file` and `line` anywhere in `facts` that can be read here.
pub fn excerpts(facts: &Value, graph: &Graph) -> Value {
    let mut wanted = BTreeMap::new();
    gather(facts, &mut wanted);
    let built = graph.symbols.modules.iter().filter_map(|module| modified(&module.path)).max();
    let excerpt = |(file, numbers): (&str, BTreeSet<u64>)| {
        let text = read(file)?;
        let lines = (1..).zip(text.split(|&byte| byte == b'\n')).filter(|(number, _)| numbers.contains(number));
        let lines: Vec<_> = lines.map(|(number, line)| (number, tidy(line))).collect();
        Some(json!({ "file": file, "lines": lines, "changed": built.is_some() && modified(file.as_bytes()) > built }))
    };
    wanted.into_iter().filter_map(excerpt).collect()
}

fn gather<'a>(value: &'a Value, wanted: &mut BTreeMap<&'a str, BTreeSet<u64>>) {
    if let (Some(file), Some(line)) = (value["file"].as_str(), value["line"].as_u64()) {
        wanted.entry(file).or_default().extend(line.saturating_sub(CONTEXT)..=line + CONTEXT);
    }
    match value {
        Value::Array(items) => items.iter().for_each(|item| gather(item, wanted)),
        Value::Object(members) => members.values().for_each(|member| gather(member, wanted)),
        _ => {}
    }
}

fn modified(path: &[u8]) -> Option<SystemTime> {
    fs::metadata(OsStr::from_bytes(path)).and_then(|data| data.modified()).ok()
}

/// A pipe or a device could block, and the files of `/proc` have no length.
fn read(path: &str) -> Option<Vec<u8>> {
    let length = fs::metadata(path).ok().filter(|data| data.is_file())?.len().min(MOST_FILE_BYTES);
    let mut bytes = Vec::new();
    File::open(path).ok()?.take(length).read_to_end(&mut bytes).ok()?;
    (!bytes.is_empty()).then_some(bytes)
}

fn tidy(line: &[u8]) -> String {
    let line = decode(line.trim_ascii_end()).replace('\t', "    ");
    line.char_indices().nth(MOST_CHARACTERS).map_or(line.clone(), |(end, _)| format!("{}…", &line[..end]))
}
