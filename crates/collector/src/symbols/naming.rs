//! Names a site for a person, in one line.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use inspector_format::SiteId;
use inspector_format::symbols::SourceFrame;

use super::Symboliser;

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().display().to_string()
}

impl Symboliser {
    /// The function and source line of a site, and those of the function that it was inlined into. A module and offset
    /// stand in for what is unknown.
    pub fn name(&self, site: SiteId) -> Option<String> {
        let [code, _] = *self.image.innermost.get(&site)?;
        let Some((binary, offset)) = self.place(code) else { return Some(format!("{:#x}", code.0)) };
        let in_module = || format!("{}+{offset:#x}", file_name(&binary.path));
        let name = |SourceFrame { function, file, line }: &SourceFrame| {
            let file = file_name(Path::new(OsStr::from_bytes(file)));
            let place = if *line == 0 { in_module() } else { format!("{file}:{line}") };
            if function.is_empty() { place } else { format!("{} ({place})", String::from_utf8_lossy(function)) }
        };
        Some(match &binary.frames_at(offset)[..] {
            [] => in_module(),
            [only] => name(only),
            [innermost, .., outermost] => format!("{} in {}", name(innermost), name(outermost)),
        })
    }
}
