//! Source lines and inlined calls, from DWARF.

use std::path::Path;

use addr2line::{Loader, Location};
use inspector_format::symbols::SourceFrame;
use object::Object;

use super::binary::MappedElf;
use super::debug_file;

/// A file's debug information. Each compilation unit is parsed when an address first falls in it.
pub struct SourceLines(Loader);

impl SourceLines {
    pub fn load(file: &MappedElf, path: &Path) -> Option<Self> {
        let elf = file.parse().filter(|elf| elf.has_debug_symbols())?;
        Loader::new_with_sup(file.path_or(path), debug_file::find_supplement(&elf, path)).ok().map(Self)
    }

    /// Innermost first.
    pub fn frames_at(&self, address: u64) -> Vec<SourceFrame> {
        let Ok(mut frames) = self.0.find_frames(address) else { return Vec::new() };
        let convert = |frame: addr2line::Frame<'_, _>| {
            let function = frame.function.as_ref().and_then(|name| name.raw_name().ok());
            let (file, line) = frame.location.map_or((None, None), |Location { file, line, .. }| (file, line));
            SourceFrame {
                function: function.map_or(Vec::new(), |name| demangle(name.as_bytes())),
                file: file.unwrap_or_default().into(),
                line: line.unwrap_or(0),
            }
        };
        std::iter::from_fn(|| frames.next().ok()?).map(convert).collect()
    }
}

/// A symbol's name as it is written in the source, without its version.
pub fn demangle(symbol: &[u8]) -> Vec<u8> {
    let name = symbol.split(|&byte| byte == b'@').next().unwrap_or(symbol);
    match str::from_utf8(name) {
        // Without the prefix, a C name such as `i` would be taken for a mangled type.
        Ok(text) if text.starts_with("_Z") || text.starts_with("_R") => {
            addr2line::demangle_auto(text.into(), None).into_owned().into_bytes()
        }
        _ => name.to_vec(),
    }
}

#[cfg(test)]
mod tests {
    use super::demangle;

    #[test]
    fn names_read_as_in_the_source() {
        let cases: [(&[u8], &[u8]); 5] = [
            (b"_ZN5queue4pushEi", b"queue::push(int)"),
            (b"_ZN4core3fmt5write17h0123456789abcdefE", b"core::fmt::write"),
            (b"stdout@GLIBC_2.2.5", b"stdout"),
            (b"i", b"i"),
            (b"caf\xe9", b"caf\xe9"),
        ];
        for (symbol, name) in cases {
            assert_eq!(demangle(symbol), name);
        }
    }
}
