//! The file names the variables and the source lines of binaries that may be gone by the time it is read.

mod support;

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use inspector_format::container::Recording;
use inspector_format::note::{Frames, Note};
use inspector_format::symbols::Symbols;
use object::{Object, ObjectSymbol};
use support::{collect, wait_until};
use tempfile::TempDir;

const SOURCE: &str = r#"#include <stdio.h>
namespace bank { long balance[4]; const int rate = 3; }
static inline __attribute__((always_inline)) void add() { asm volatile(".globl probe\nprobe: nop"); }
void deposit(int) { add(); }
int main() { deposit(bank::rate); return fflush(stdout); }
"#;
const BASE: u64 = 0x5555_0000_0000;

struct Subject {
    directory: TempDir,
    binary: PathBuf,
    /// The offset of the instruction in `add`.
    probe: u64,
}

impl Subject {
    fn build(flags: &str, then: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join("bank.cc"), SOURCE).unwrap();
        let shell = |script: &str| {
            assert!(Command::new("sh").args(["-ec", script]).current_dir(&directory).status().unwrap().success());
        };
        shell(&format!("c++ -g {flags} bank.cc -o bank"));
        let binary = directory.path().join("bank");
        let bytes = fs::read(&binary).unwrap();
        let elf = object::File::parse(&*bytes).unwrap();
        let link_base = elf.segments().map(|segment| object::ObjectSegment::address(&segment)).min().unwrap();
        let probe = elf.symbol_by_name("probe").unwrap().address() - link_base;
        shell(then);
        Self { directory, binary, probe }
    }

    /// Calls `meanwhile` after the module is loaded and before its site is noted.
    fn symbols(&self, meanwhile: impl FnOnce(&Path)) -> Symbols {
        let path = self.directory.path().join("out.cpg");
        collect(&path, |program| {
            program.start_image();
            program.note(Note::Module { base: BASE, path: self.binary.as_os_str().as_bytes(), stamp: 1 });
            let has_symbols = |recording: Recording| recording.images.iter().any(|image| !image.symbols.is_empty());
            wait_until("the module is read", || Recording::open(&path).is_ok_and(has_symbols));
            meanwhile(&self.binary);
            let mut frames = Frames::of(BASE + self.probe);
            frames.push(0x10);
            program.note(Note::Site { id: 1, frames });
            program.end(0);
        });
        read_symbols(&path)
    }
}

fn read_symbols(path: &Path) -> Symbols {
    let recording = Recording::open(path).unwrap();
    let (symbols, damage) = recording.symbols(&recording.images[0]);
    assert_eq!(damage, None);
    symbols
}

fn frames(symbols: &Symbols) -> Vec<(&str, u32)> {
    let frames = &symbols.site(1).next().unwrap().frames;
    frames.iter().map(|frame| (str::from_utf8(&frame.function).unwrap(), frame.line)).collect()
}

fn variable(symbols: &Symbols, name: &str) -> Option<(u64, bool)> {
    let found = symbols.modules[0].variables.iter().find(|variable| variable.name == name.as_bytes());
    found.map(|variable| (variable.size, variable.glibc))
}

#[test]
fn a_deleted_binary_still_gives_variables_lines_and_inlined_frames() {
    for flags in ["-pie -fPIE", "-no-pie"] {
        let subject = Subject::build(flags, "");
        let symbols = subject.symbols(|binary| fs::remove_file(binary).unwrap());
        assert_eq!(frames(&symbols), [("add", 3), ("deposit(int)", 4)]);
        assert_eq!(variable(&symbols, "bank::balance"), Some((32, false)));
        assert_eq!(variable(&symbols, "stdout"), Some((8, true)));
        assert_eq!(variable(&symbols, "bank::rate"), None);
        let [inner, outer] = symbols.site(1).collect::<Vec<_>>()[..] else { panic!("two frames were noted") };
        assert!(inner.frames[0].file.ends_with(b"/bank.cc"));
        assert_eq!((inner.module, inner.offset, outer.module), (Some(0), subject.probe, None));
        assert!(!symbols.modules[0].build_id.is_empty() && !symbols.modules[0].glibc);
    }
}

#[test]
fn a_separate_debug_file_is_used() {
    let split = "objcopy --only-keep-debug --compress-debug-sections bank bank.debug
                 objcopy --strip-all --add-gnu-debuglink=bank.debug bank";
    for flags in ["", "-Wl,--build-id=none"] {
        let symbols = Subject::build(flags, split).symbols(|_| {});
        assert_eq!(frames(&symbols), [("add", 3), ("deposit(int)", 4)]);
        assert_eq!(variable(&symbols, "bank::balance"), Some((32, false)));
    }
}

#[test]
fn less_is_known_of_a_stripped_binary() {
    assert_eq!(frames(&Subject::build("", "strip -g bank").symbols(|_| {})), [("deposit(int)", 0)]);
    assert_eq!(frames(&Subject::build("", "strip bank").symbols(|_| {})), []);
}

#[test]
fn a_binary_that_is_overwritten_in_place_is_not_read_again() {
    assert_eq!(frames(&Subject::build("", "").symbols(|binary| fs::write(binary, "").unwrap())), []);
}

#[test]
fn glibc_is_recognised_and_a_missing_file_is_still_listed() {
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let libc = maps.split_whitespace().find(|word| word.ends_with("/libc.so.6")).unwrap();
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("out.cpg");
    collect(&path, |program| {
        program.start_image();
        program.note(Note::Module { base: BASE, path: libc.as_bytes(), stamp: 1 });
        program.note(Note::Module { base: 0x1000, path: b"linux-vdso.so.1", stamp: 1 });
    });
    let symbols = read_symbols(&path);
    assert!(symbols.modules[0].glibc);
    assert_eq!(variable(&symbols, "environ"), Some((8, true)));
    assert_eq!(symbols.modules[1].size, 0);
}
