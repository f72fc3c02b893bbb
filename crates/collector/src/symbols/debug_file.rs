//! Finds separate debug files, where gdb looks for them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use object::Object;

use super::binary::{Elf, MappedElf};
use super::open_regular;

const DEBUG_ROOT: &str = "/usr/lib/debug";

/// The debug file of the stripped binary at `path`. One from another build is passed over.
pub fn find(elf: &Elf<'_>, path: &Path) -> Option<(MappedElf, PathBuf)> {
    let build_id = elf.build_id().ok().flatten();
    let link = elf.gnu_debuglink().ok().flatten();
    let mut candidates = Vec::from_iter(build_id.and_then(by_build_id));
    if let Some((name, _)) = link
        && let Some(directory) = path.canonicalize().as_deref().unwrap_or(path).parent()
    {
        let mirrored = Path::new(DEBUG_ROOT).join(directory.strip_prefix("/").unwrap_or(directory));
        let directories = [directory.to_owned(), directory.join(".debug"), mirrored];
        candidates.extend(directories.map(|directory| directory.join(OsStr::from_bytes(name))));
    }
    first_matching(candidates, |debug| match build_id {
        Some(build_id) => {
            has_build_id(debug, build_id) && debug.parse().is_some_and(|elf| elf.symbol_table().is_some())
        }
        None => link.is_some_and(|(_, checksum)| debug.checksum() == checksum),
    })
}

/// The file into which `dwz` has moved what the debug file at `path` shares with others.
pub fn find_supplement(elf: &Elf<'_>, path: &Path) -> Option<PathBuf> {
    let (name, build_id) = elf.gnu_debugaltlink().ok()??;
    let named = path.canonicalize().ok().map(|path| path.with_file_name(OsStr::from_bytes(name)));
    first_matching(named.into_iter().chain(by_build_id(build_id)), |debug| has_build_id(debug, build_id))
        .map(|(_, path)| path)
}

fn by_build_id(build_id: &[u8]) -> Option<PathBuf> {
    let (first, rest) = build_id.split_first()?;
    let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
    Some(format!("{DEBUG_ROOT}/.build-id/{first:02x}/{rest}.debug").into())
}

fn has_build_id(file: &MappedElf, build_id: &[u8]) -> bool {
    file.parse().is_some_and(|elf| elf.build_id() == Ok(Some(build_id)))
}

fn first_matching(
    candidates: impl IntoIterator<Item = PathBuf>,
    matches: impl Fn(&MappedElf) -> bool,
) -> Option<(MappedElf, PathBuf)> {
    candidates.into_iter().find_map(|path| Some((MappedElf::new(open_regular(&path)?).filter(&matches)?, path)))
}
