//! Finds the program, and refuses one that the runtime cannot be preloaded into.

use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, eaccess};
use object::read::elf::{Dyn, FileHeader, ProgramHeader, Sym};
use object::{LittleEndian, ReadCache, elf};

use super::{NOT_EXECUTABLE, NOT_FOUND, Refusal};
use crate::sys::process::has_file_capabilities;

/// What `execvp` searches when `PATH` is unset.
const DEFAULT_PATH: &str = "/bin:/usr/bin";

/// As much of a file as the kernel reads to tell its format.
const HEAD_BYTES: u64 = 256;

/// The kernel follows no more interpreters than this.
const MOST_INTERPRETERS: usize = 5;

/// The file that `execvp` would run. The result has a slash in it.
pub fn locate(name: &OsStr) -> Result<PathBuf, Refusal> {
    if name.as_bytes().contains(&b'/') {
        return executable(name.into()).map_err(|error| cannot_run(name.as_ref(), &error));
    }
    let mut denied = None;
    let search_path = std::env::var_os("PATH").unwrap_or_else(|| DEFAULT_PATH.into());
    for directory in std::env::split_paths(&search_path).filter(|_| !name.is_empty()) {
        let candidate = if directory.as_os_str().is_empty() { Path::new(".") } else { &directory }.join(name);
        match executable(candidate.clone()) {
            Ok(path) => return Ok(path),
            Err(error) if candidate.is_file() => _ = denied.get_or_insert_with(|| cannot_run(&candidate, &error)),
            Err(_) => {}
        }
    }
    Err(denied.unwrap_or_else(|| {
        let remedy = if Path::new(name).is_file() {
            format!("to run the file in this directory, write ./{}", name.display())
        } else {
            "check the name, or give its path".into()
        };
        Refusal { status: NOT_FOUND, message: format!("{}: not found in PATH; {remedy}", name.display()) }
    }))
}

fn executable(path: PathBuf) -> io::Result<PathBuf> {
    let metadata = fs::metadata(&path)?;
    if !metadata.is_file() {
        return Err(io::Error::from_raw_os_error(if metadata.is_dir() { libc::EISDIR } else { libc::EACCES }));
    }
    eaccess(&path, AccessFlags::X_OK)?;
    Ok(path)
}

/// Explains why `exec` fails on `path`.
pub fn cannot_run(path: &Path, error: &io::Error) -> Refusal {
    let (status, remedy) = match error.raw_os_error() {
        Some(libc::ENOENT) if path.exists() => {
            (NOT_FOUND, "its interpreter is missing: check its #! line, line ends included, or its dynamic loader")
        }
        Some(libc::ENOENT) => (NOT_FOUND, "check the path"),
        Some(libc::EACCES) => (NOT_EXECUTABLE, "check that it is executable (chmod +x) and not on a noexec mount"),
        Some(libc::ETXTBSY) => (NOT_EXECUTABLE, "check that it is not being written, and is not the output"),
        _ => (NOT_EXECUTABLE, "check that it runs by itself"),
    };
    Refusal { status, message: format!("cannot run {}: {error}; {remedy}", path.display()) }
}

/// What cannot be read or understood here is left for `exec` to judge.
pub fn check_recordable(program: &Path) -> Result<(), Refusal> {
    let mut path = program.to_owned();
    for _ in 0..=MOST_INTERPRETERS {
        let mut head = Vec::new();
        let file = path.is_file().then(|| File::open(&path).ok()).flatten();
        let _ = file.as_ref().map(|file| file.take(HEAD_BYTES).read_to_end(&mut head));
        if let Some(interpreter) = script_interpreter(&head) {
            path = interpreter;
            continue;
        }
        let Some(obstacle) = privilege_obstacle(&path).or_else(|| format_obstacle(&head, file?)) else { break };
        let subject = if path == program { "it".into() } else { format!("its interpreter {}", path.display()) };
        return Err(format!("cannot record {}: {subject} {obstacle}", program.display()).into());
    }
    Ok(())
}

fn script_interpreter(head: &[u8]) -> Option<PathBuf> {
    let line = head.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
    let word = line.split(|byte| b" \t\0".contains(byte)).find(|word| !word.is_empty())?;
    Some(OsStr::from_bytes(word).into())
}

fn privilege_obstacle(path: &Path) -> Option<String> {
    const SETGID: u32 = libc::S_ISGID | libc::S_IXGRP;
    let mode = fs::metadata(path).ok().filter(fs::Metadata::is_file)?.mode();
    let privilege = if mode & libc::S_ISUID != 0 {
        "is setuid"
    } else if mode & SETGID == SETGID {
        "is setgid"
    } else if has_file_capabilities(&CString::new(path.as_os_str().as_bytes()).ok()?) {
        "has file capabilities"
    } else {
        return None;
    };
    Some(format!(
        "{privilege}, and the loader preloads nothing into such a program; record a plain copy of it, as a user who \
         has the rights that it needs"
    ))
}

fn has_sanitizer(header: &elf::FileHeader64<LittleEndian>, data: &ReadCache<File>) -> Option<bool> {
    const STARTERS: [&[u8]; 3] = [b"__asan_init", b"__tsan_init", b"__msan_init"];
    let symbols = header.sections(LittleEndian, data).ok()?.symbols(LittleEndian, data, elf::SHT_DYNSYM).ok()?;
    let named = symbols.iter().filter(|symbol| !symbol.is_weak());
    Some(named.filter_map(|symbol| symbols.symbol_name(LittleEndian, symbol).ok()).any(|name| STARTERS.contains(&name)))
}

fn format_obstacle(head: &[u8], file: File) -> Option<String> {
    const CLASS_32: u8 = 1;
    if *head.strip_prefix(&elf::ELFMAG)?.first()? == CLASS_32 {
        return Some("is a 32-bit program; build it for x86-64".into());
    }
    let data = &ReadCache::new(file);
    let header = elf::FileHeader64::<LittleEndian>::parse(data).ok()?;
    if header.e_machine(LittleEndian) != elf::EM_X86_64 {
        return Some("is for another processor; build it for x86-64".into());
    }
    let segments = header.program_headers(LittleEndian, data).ok().filter(|segments| !segments.is_empty())?;
    let Some(loader) = segments.iter().find_map(|segment| segment.interpreter(LittleEndian, data).ok()?) else {
        // The dynamic loader can itself be run, and does preload. Unlike a static program, it has a library's name.
        let mut dynamic = segments.iter().filter_map(|segment| segment.dynamic(LittleEndian, data).ok()?).flatten();
        let is_library = dynamic.any(|entry| entry.d_tag(LittleEndian) == elf::DT_SONAME);
        return (!is_library).then(|| {
            "is statically linked, so no library can be preloaded into it; link it dynamically against glibc".into()
        });
    };
    if has_sanitizer(header, data) == Some(true) {
        return Some(
            "has a sanitizer, which takes over its memory as the recorder does; build it without -fsanitize".into(),
        );
    }
    let loader = Path::new(OsStr::from_bytes(loader));
    let name = loader.file_name()?.as_bytes();
    let is_glibc = [&b"ld-linux"[..], b"ld-lsb", b"ld-2.", b"ld.so"].iter().any(|prefix| name.starts_with(prefix));
    (!is_glibc).then(|| format!("does not use glibc (its loader is {}); build it against glibc", loader.display()))
}
