//! The variables that carry a recording across `exec`, and that the program never sees.

use inspector_channel::{DESCRIPTOR_VARIABLE, MOST_OPTIONS};

use crate::descriptors::Own;
use crate::sys::text::Text;
use crate::sys::{self, raw};
use crate::world::{layout, world};

pub const PRELOAD: &[u8] = b"LD_PRELOAD=";
const BY_DESCRIPTOR: &[u8] = b"/proc/self/fd/";

/// What a process passes on to the programs and children that are recorded after it.
pub struct Inheritance {
    /// What `LD_PRELOAD` must name.
    pub library: Text,
    output: Text,
    options: [Text; MOST_OPTIONS],
}

impl Inheritance {
    pub fn of_this_recording() -> Self {
        let channel = layout().channel;
        let library = match world().descriptors.own(Own::Library) {
            0 => channel.library.bytes().collect(),
            descriptor => Text::of(format_args!("/proc/self/fd/{descriptor}")),
        };
        let options = channel.options.each_ref().map(|option| option.bytes().collect());
        Self { library, output: channel.output.bytes().collect(), options }
    }

    /// The options for a recording of the calling process, which is a child.
    pub fn child_options(&mut self) -> &[Text] {
        let mut output = Text::of(format_args!("INSPECTOR_OUTPUT="));
        output.push(self.output.as_bytes().strip_suffix(b".cpg").unwrap_or(self.output.as_bytes()));
        output.push(Text::of(format_args!(".{}.cpg", sys::process_id())).as_bytes());
        // The parent's own output is not among them, so there is room.
        let count = self.options.iter().take_while(|option| !option.as_bytes().is_empty()).count();
        self.options[count] = output;
        &self.options[..=count]
    }
}

/// The descriptor that `path` names, if it names one.
pub fn descriptor_in(path: &[u8]) -> Option<i32> {
    std::str::from_utf8(path.strip_prefix(BY_DESCRIPTOR)?).ok()?.parse().ok()
}

pub fn value_of<'a>(entry: &'a [u8], name: &str) -> Option<&'a [u8]> {
    entry.strip_prefix(name.as_bytes())?.strip_prefix(b"=")
}

/// The environment that the process started with, before anything has used it.
pub struct Initial {
    pointers: usize,
}

impl Initial {
    /// `pointers` is the `envp` of `main`.
    pub fn at(pointers: usize) -> Self {
        Self { pointers }
    }

    fn addresses(&self) -> impl Iterator<Item = usize> + use<> {
        (self.pointers..).step_by(8).map(raw::load::<usize>).take_while(|&address| address != 0)
    }

    pub fn entries(&self) -> impl Iterator<Item = &'static [u8]> + use<> {
        self.addresses().map(raw::string_at)
    }

    /// Removes the channel's variable, the `options`, and `library` from `LD_PRELOAD`.
    pub fn scrub(&self, options: &[&str], library: &[u8]) {
        let (mut kept, mut total) = (0, 0);
        for address in self.addresses() {
            let entry = raw::string_at(address);
            let is_ours = options.iter().chain(&[DESCRIPTOR_VARIABLE]).any(|name| value_of(entry, name).is_some());
            total += 1;
            if !is_ours && (!entry.starts_with(PRELOAD) || remove_library(address, entry, library)) {
                raw::store(self.pointers + kept * 8, address);
                kept += 1;
            }
        }
        // Some programs look for the auxiliary vector behind the end, so the gap becomes entries to be ignored.
        raw::store(self.pointers + kept * 8, 0usize);
        for index in 0..total - kept {
            let word = if index % 2 == 0 && index + 1 < total - kept { libc::AT_IGNORE as usize } else { 0 };
            raw::store(self.pointers + (kept + 1 + index) * 8, word);
        }
    }
}

/// Edits the `LD_PRELOAD` entry at `address`, and says whether the variable is still set.
fn remove_library(address: usize, entry: &[u8], library: &[u8]) -> bool {
    let file_name = |path: &[u8]| path.len() - path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
    let is_ours = |name: &[u8]| name[name.len() - file_name(name)..] == library[library.len() - file_name(library)..];
    let mut start = PRELOAD.len();
    for name in entry[start..].split(|byte| b": ".contains(byte)) {
        let end = start + name.len();
        if is_ours(name) {
            if (start, end) == (PRELOAD.len(), entry.len()) {
                return false;
            }
            // One separator goes with it.
            let (start, end) = if end == entry.len() { (start - 1, end) } else { (start, end + 1) };
            raw::copy(address + end, address + start, entry.len() + 1 - end);
            break;
        }
        start = end + 1;
    }
    true
}
