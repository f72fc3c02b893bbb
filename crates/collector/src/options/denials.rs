//! The rules of `--deny-flow`, with their paths resolved before the program can change its directory.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{self, Path};

/// The runtime keeps one bit for each.
const MOST_RULES: usize = 8;
/// The channel has room for this much, after the variable's name.
const MOST_BYTES: usize = 4000;
const ONE_TO_A_LINE: &str = "one SOURCE[:SINK] to a line, each with a SOURCE that exists; a path cannot hold a line \
    break, so name the directory that such a file is in";

/// Adds the rules in `value`, one to a line, to those in `resolved`. There a tab follows each source, and a line that
/// has one is taken as it is: that is how a child process gets its rules.
pub fn add(resolved: &mut Vec<u8>, value: &[u8]) -> Result<(), &'static str> {
    let value = value.strip_suffix(b"\n").unwrap_or(value);
    let explain = |expected| if value.contains(&b'\n') { ONE_TO_A_LINE } else { expected };
    for rule in value.split(|&byte| byte == b'\n') {
        let is_resolved = rule.starts_with(b"/") && rule.contains(&b'\t');
        resolved.extend(if is_resolved { rule.to_vec() } else { resolve(rule).map_err(explain)? });
        resolved.push(b'\n');
    }
    let rules = resolved.iter().filter(|&&byte| byte == b'\n').count();
    (rules <= MOST_RULES && resolved.len() <= MOST_BYTES)
        .then_some(())
        .ok_or("at most 8 rules, with paths of 4,000 bytes in all; a directory covers all under it")
}

/// A path may hold colons, so the source is the longest part that exists.
fn resolve(rule: &[u8]) -> Result<Vec<u8>, &'static str> {
    let path = |bytes| Path::new(OsStr::from_bytes(bytes));
    let ends = (0..=rule.len()).rev().filter(|&end| rule.get(end).is_none_or(|&byte| byte == b':'));
    let (source, rest) = ends
        .map(|end| rule.split_at(end))
        .find(|(source, _)| path(source).exists())
        .ok_or("SOURCE or SOURCE:SINK, where SOURCE is a file or directory that exists")?;
    let sink = match rest {
        b"" => Vec::new(),
        b":" => return Err("a SINK after the colon, or no colon to cover every output"),
        b":sockets" => b"sockets".to_vec(),
        _ => real(path(&rest[1..]))?,
    };
    Ok([real(path(source))?, sink].join(&b'\t'))
}

/// Without symbolic links, as far as the path exists.
fn real(path: &Path) -> Result<Vec<u8>, &'static str> {
    let absolute = path::absolute(path).map_err(|_| "absolute paths, as the working directory is gone")?;
    let resolved = |above: &Path| {
        Some(above.canonicalize().ok()?.components().chain(absolute.strip_prefix(above).ok()?.components()).collect())
    };
    let bytes = absolute.ancestors().find_map(resolved).unwrap_or_else(|| absolute.clone()).into_os_string().into_vec();
    (!bytes.contains(&b'\t') && !bytes.contains(&b'\n')).then_some(bytes).ok_or("paths without tabs or line breaks")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rules_are_resolved_once_and_then_pass_unchanged() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap().display().to_string();
        std::fs::write(format!("{root}/a:b"), "").unwrap();
        std::os::unix::fs::symlink(".", format!("{root}/here")).unwrap();
        let (mut first, mut second) = (Vec::new(), Vec::new());
        add(&mut first, format!("{root}/here/a:b:{root}/here/new/c:d").as_bytes()).unwrap();
        add(&mut first, format!("{root}/a:b\n{root}:sockets").as_bytes()).unwrap();
        assert_eq!(
            str::from_utf8(&first).unwrap(),
            format!("{root}/a:b\t{root}/new/c:d\n{root}/a:b\t\n{root}\tsockets\n")
        );
        add(&mut second, &first).unwrap();
        assert_eq!(first, second);
        assert_eq!(add(&mut Vec::new(), format!("{root}/new\nline").as_bytes()), Err(ONE_TO_A_LINE));
        for bad in [String::new(), format!("{root}/missing"), format!("{root}:"), format!("{root}\n").repeat(9)] {
            assert!(add(&mut Vec::new(), bad.as_bytes()).is_err(), "{bad:?}");
        }
    }
}
