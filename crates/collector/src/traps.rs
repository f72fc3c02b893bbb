//! Checks a plug-in for communication traps, and writes the report of what it counted.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::atomic::Ordering;

use inspector_channel::Channel;
use inspector_channel::traps::{BUILT_IN, ENTRY_POINT, VARIABLE};
use inspector_format::text::{decode, printable};
use object::read::elf::ElfFile64;
use object::{Architecture, LittleEndian, Object, ObjectKind, ObjectSymbol, ReadCache, SymbolKind};

use crate::symbols::Symboliser;
use crate::sys::futex;

fn is_built_in(plugin: &[u8]) -> bool {
    BUILT_IN.iter().any(|name| name.as_bytes() == plugin)
}

/// What the runtime is to load for `plugin`, from any directory.
pub fn locate(plugin: &[u8]) -> Result<Vec<u8>, String> {
    if is_built_in(plugin) {
        return Ok(plugin.to_vec());
    }
    let given = Path::new(OsStr::from_bytes(plugin));
    let refuse = |reason: String| format!("cannot use {} for `--traps`: {reason}", given.display());
    let unreadable = |error| refuse(format!("{error}; give the path of a plug-in, or {}", BUILT_IN.join(" or ")));
    let path = given.canonicalize().map_err(unreadable)?;
    let data = path.is_file().then(|| File::open(&path)).transpose().map_err(unreadable)?.map(ReadCache::new);
    let library = data
        .as_ref()
        .and_then(|data| ElfFile64::<LittleEndian, _>::parse(data).ok())
        .filter(|elf| (elf.kind(), elf.architecture()) == (ObjectKind::Dynamic, Architecture::X86_64))
        .ok_or_else(|| refuse("it is not a shared library for x86-64; build it with -shared -fPIC".into()))?;
    let mut variables = library.dynamic_symbols().filter(|it| it.is_definition() && it.kind() == SymbolKind::Data);
    if !variables.any(|symbol| symbol.name_bytes() == Ok(ENTRY_POINT.to_bytes())) {
        let name = ENTRY_POINT.to_string_lossy();
        return Err(refuse(format!("it does not export `{name}`; define that as inspector_traps.h shows")));
    }
    Ok(path.into_os_string().into_vec())
}

/// Names the site that the plug-in last asked about, unless that has been done. Its note has been drained.
pub fn answer(channel: &Channel, symboliser: &Symboliser, site: u32) {
    let traps = &channel.traps;
    if traps.answered.load(Ordering::Relaxed) != site {
        traps.name.set(printable(&symboliser.name(site).unwrap_or_default()).as_bytes());
        traps.answered.store(site, Ordering::Release);
        futex::wake_all(&traps.answered);
    }
}

/// The counts of all images, by label and places. Instructions that have the same name share a row.
#[derive(Default)]
pub struct Tally(BTreeMap<(String, String), u64>);

impl Tally {
    /// Takes the rows of an image that has ended.
    pub fn take_rows(&mut self, channel: &Channel, symboliser: &Symboliser) {
        let traps = &channel.traps;
        [&traps.asked, &traps.answered].iter().for_each(|site| site.store(0, Ordering::Relaxed));
        for row in traps.rows.iter().take(traps.rows_used.swap(0, Ordering::AcqRel) as usize) {
            let label = printable(&decode(&row.label.bytes().collect::<Vec<_>>())).into_owned();
            let places: Vec<_> =
                row.sites.iter().filter_map(|site| symboliser.name(site.load(Ordering::Relaxed))).collect();
            *self.0.entry((label, printable(&places.join(" -> ")).into_owned())).or_default() +=
                row.count.swap(0, Ordering::Relaxed);
        }
    }

    /// The most frequent row comes first.
    fn lines(&self) -> Vec<String> {
        let mut rows: Vec<_> = self.0.iter().collect();
        rows.sort_by_key(|&(_, &count)| std::cmp::Reverse(count));
        let digits = rows.first().map_or(0, |(_, count)| count.to_string().len());
        let width = rows.iter().map(|((label, _), _)| label.chars().count()).max().unwrap_or(0);
        let lines = rows.iter().map(|((label, places), count)| format!("{count:digits$}  {label:width$}  {places}"));
        lines.map(|line| line.trim_end().to_owned()).collect()
    }

    /// Writes the report beside `recording`, and gives a line that says so. If it cannot, `complain` gets the report.
    pub fn write(&self, channel: &Channel, recording: &Path, complain: impl Fn(&str)) -> Option<String> {
        let plugin: Vec<u8> = channel.option(VARIABLE)?.collect();
        if self.0.is_empty() && !is_built_in(&plugin) {
            return None;
        }
        let (lines, whole) = (self.lines(), recording.as_os_str().as_bytes());
        let name = [whole.strip_suffix(b".cpg").unwrap_or(whole), b".traps.txt"].concat();
        let path = Path::new(OsStr::from_bytes(&name));
        if fs::symlink_metadata(recording).is_ok_and(|file| file.is_file()) {
            match fs::write(path, lines.iter().flat_map(|line| [line, "\n"]).collect::<String>()) {
                Ok(()) => {
                    let rows = if lines.len() == 1 { "row" } else { "rows" };
                    return Some(format!("the traps' report has {} {rows}: {}", lines.len(), path.display()));
                }
                Err(error) => complain(&format!("cannot write to {}: {error}. The report follows", path.display())),
            }
        }
        lines.iter().for_each(|line| complain(line));
        None
    }
}
