//! What the commands say on standard error.

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use inspector_format::text::printable;

/// Writes a line at once, so that the program's output cannot split it, with no character that a terminal would obey.
pub fn tell(message: &str) {
    let _ = io::stderr().write_all(format!("inspector: {}\n", printable(message)).as_bytes());
}

/// A word that a shell turns back into `path`, and that no command takes for an option.
pub fn quote(path: &Path) -> String {
    let prefix: &[u8] = if path.as_os_str().as_bytes().starts_with(b"-") { b"./" } else { b"" };
    let bytes = [prefix, path.as_os_str().as_bytes()].concat();
    match str::from_utf8(&bytes) {
        Ok(text) if text.chars().all(|letter| letter.is_alphanumeric() || "/._-+,:@%".contains(letter)) => text.into(),
        Ok(text) if printable(text) == text => format!("'{}'", text.replace('\'', r"'\''")),
        _ => format!("$'{}'", bytes.escape_ascii()),
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::process::Command;

    use super::*;

    #[test]
    fn a_quoted_path_survives_the_shell() {
        for name in [&b"out.cpg"[..], b"a b:$c`d`", b"it's \\ \"x\"", b"new\nline'", b"caf\xe9a", b"~/*"] {
            let script = format!("printf %s {}", quote(OsStr::from_bytes(name).as_ref()));
            assert_eq!(Command::new("bash").args(["-c", &script]).output().unwrap().stdout, name);
        }
        assert_eq!(quote("-x.cpg".as_ref()), "./-x.cpg");
    }
}
