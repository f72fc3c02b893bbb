//! Formats text without allocating.

use std::ffi::CStr;
use std::fmt::{self, Write};

use bytemuck::Zeroable;
use inspector_bounded::Bounded;
use inspector_format::wire::Sink;

use super::sys;

/// Room for a path and a little more. What does not fit is cut.
#[derive(Zeroable)]
pub struct Text(Bounded<u8, 4352>);

impl Text {
    pub fn of(arguments: fmt::Arguments<'_>) -> Self {
        let mut text = Self::zeroed();
        let _ = text.write_fmt(arguments);
        text
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut text = Self::zeroed();
        text.push(bytes);
        text
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.0.bytes(&bytes[..bytes.len().min(self.0.room().saturating_sub(1))]);
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn as_c_str(&mut self) -> &CStr {
        self.0.push(0);
        CStr::from_bytes_until_nul(&self.0).unwrap_or_default()
    }

    /// The target of the symbolic link `path`, or nothing.
    pub fn link_target(path: &CStr) -> Self {
        let mut target = [0; 4096];
        let length = sys!(SYS_readlink, path.as_ptr(), target.as_mut_ptr(), target.len()).unwrap_or(0);
        Self::copy_of(&target[..length])
    }

    pub fn write_to(&self, descriptor: i32) {
        let _ = sys!(SYS_write, descriptor, self.0.as_ptr(), self.0.len());
    }
}

impl FromIterator<u8> for Text {
    fn from_iter<I: IntoIterator<Item = u8>>(bytes: I) -> Self {
        let mut text = Self::zeroed();
        bytes.into_iter().for_each(|byte| text.push(&[byte]));
        text
    }
}

impl Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes());
        Ok(())
    }
}

/// Prints a line on standard error.
pub fn complain(message: fmt::Arguments<'_>) {
    Text::of(format_args!("inspector: {message}\n")).write_to(libc::STDERR_FILENO);
}
