//! Writes JSON that does nothing to a terminal. JSON itself escapes only the controls below a space.

use std::io::{self, Write};

use inspector_format::text::acts;
use serde::Serialize;

const DELETE: u8 = 0x7f;

/// Relies on being given whole characters, and on all that is not ASCII being inside a string.
struct Escaping<W>(W);

impl<W: Write> Write for Escaping<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.iter().all(|&byte| byte < DELETE) {
            return self.0.write_all(bytes);
        }
        let text = str::from_utf8(bytes).map_err(io::Error::other)?;
        text.chars().try_for_each(|c| match acts(c) {
            true => write!(self.0, "\\u{:04x}", u32::from(c)),
            false => write!(self.0, "{c}"),
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub fn write_compact(output: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    Ok(serde_json::to_writer(Escaping(output), value)?)
}

/// Indented, and ended by a line break.
pub fn write_pretty(output: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer_pretty(Escaping(&mut *output), value)?;
    writeln!(output)
}
