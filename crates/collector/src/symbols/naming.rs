//! Names a site for a person, in one line.

use std::os::unix::ffi::OsStrExt;

use inspector_format::SiteId;
use inspector_format::symbols::SourceFrame;
use inspector_format::text::{base_name, decode};

use super::Symboliser;
use super::binary::Binary;

/// `file:line`, or else the module and offset.
fn position(binary: &Binary, offset: u64, frame: Option<&SourceFrame>) -> String {
    match frame.filter(|frame| frame.line != 0) {
        Some(frame) => format!("{}:{}", base_name(&decode(&frame.file)), frame.line),
        None => format!("{}+{offset:#x}", base_name(&decode(binary.path.as_os_str().as_bytes()))),
    }
}

impl Symboliser {
    /// The position of a site in its outermost function, for a message. A place in glibc gives way to its caller.
    pub fn describe(&self, site: SiteId) -> Option<String> {
        let [innermost, caller] = self.image.innermost.get(&site)?.map(|code| self.place(code));
        let (binary, offset) = innermost.filter(|(binary, _)| !binary.path.ends_with("libc.so.6")).or(caller)?;
        Some(position(binary, offset, binary.frames_at(offset).last()))
    }

    /// The function and position of a site, and those of the function that it was inlined into.
    pub fn name(&self, site: SiteId) -> Option<String> {
        let [code, _] = *self.image.innermost.get(&site)?;
        let Some((binary, offset)) = self.place(code) else { return Some(format!("{:#x}", code.0)) };
        let name = |frame: &SourceFrame| {
            let position = position(binary, offset, Some(frame));
            if frame.function.is_empty() { position } else { format!("{} ({position})", decode(&frame.function)) }
        };
        Some(match &binary.frames_at(offset)[..] {
            [] => position(binary, offset, None),
            [only] => name(only),
            [innermost, .., outermost] => format!("{} in {}", name(innermost), name(outermost)),
        })
    }
}
