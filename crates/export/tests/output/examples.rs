//! Recordings that several tests look at.

use inspector_format::event::{Cost, Event, MapKind, Opening};
use inspector_format::note::{FileKind, Note, SwitchReason};
use inspector_format::sync_op::SyncOp::*;

use crate::script::{DATA, Script};

pub const X: u64 = DATA;
pub const Y: u64 = DATA + 4096;
pub const MUTEX: u64 = DATA + 8192;
pub const HOSTILE: &[u8] = b"a\"b\\N &lt;</script>\n\x1b[31m\xff";

/// Site N is line N of `xy.c`.
pub fn program() -> Script {
    let mut script = Script::new();
    script.variable(b"x", X, 4);
    script.variable(b"y", Y, 4);
    script.variable(b"lock", MUTEX, 80);
    (1..40).for_each(|line| script.frame(line, 0, b"work", b"/src/xy.c", line));
    script
}

pub fn locked(script: &mut Script, thread: u32, line: u32, body: impl FnOnce(&mut Script)) {
    script.site = line;
    script.sync(thread, MutexLock, MUTEX);
    body(script);
    script.site = line + 3;
    script.sync(thread, MutexUnlock, MUTEX);
}

/// `x` comes from a file, thread 1 makes `y` of it, and that goes to another file.
pub fn hand_over() -> Script {
    let mut script = program();
    script.file(1, FileKind::Regular, 1, b"/data/in.txt");
    script.file(2, FileKind::Regular, 2, b"/data/out.txt");
    script.site = 20;
    script.spawn(0, 1);
    locked(&mut script, 0, 21, |script| script.input(0, 1, Some(16), X, 4));
    locked(&mut script, 1, 10, |script| {
        script.read(1, X);
        script.write(1, Y);
    });
    script.site = 25;
    script.join(0, 1);
    script.output(0, 2, Some(0), Y, 4);
    script.end(0);
    script
}

pub fn busy(threads: u32, turns: u32) -> Script {
    let mut script = program();
    for thread in 1..threads {
        script.spawn(0, thread);
        script.open(thread, X, 1, Opening::Diffed);
        script.call(thread, BarrierWait, MUTEX + 40, 0);
    }
    (1..threads).for_each(|thread| script.finish(thread, 0));
    for thread in (1..threads).cycle().take(turns as usize) {
        locked(&mut script, thread, 10, |script| script.write(thread, X));
    }
    (1..threads).for_each(|thread| script.join(0, thread));
    script.end(0);
    script
}

/// Has [`HOSTILE`] wherever the program chooses the text, and the events that other examples lack.
pub fn hostile() -> Script {
    let mut script = Script::new();
    script.variable(HOSTILE, X, 4);
    script.frame(1, 0, HOSTILE, HOSTILE, 1);
    script.file(1, FileKind::Regular, 1, HOSTILE);
    script.file(2, FileKind::Pipe, 2, HOSTILE);
    script.note(Note::ThreadName { thread: 0, name: HOSTILE });
    script.note(Note::Warning { text: HOSTILE });
    script.note(Note::Switch { reason: SwitchReason::Atomic, applied: true, thread: 0, site: 1, stamp: 1 });
    script.site = 1;
    script.spawn(0, 1);
    script.input(0, 1, Some(0), X, 4);
    script.output(0, 2, None, X, 4);
    script.event(
        0,
        Event::Map {
            address: 1 << 32,
            length: 8192,
            kind: MapKind::SharedFile,
            file: 1,
            offset: 0,
            site: 1,
            stamp: script.now,
        },
    );
    script.event(0, Event::Allocate { address: 1 << 33, size: 64, site: 1, by_libc: false });
    script.event(0, Event::Move { from: X, to: 1 << 33, length: 64, site: 1 });
    script.open(0, 1 << 32, 2, Opening::Loose);
    script.sync(0, MutexLock, X);
    script.read(0, X);
    script.input(1, 2, None, 0, 4);
    script.event(1, Event::Opaque { syscall: 500, site: 1 });
    script.event(1, Event::Spent { cost: Cost::Traps, count: 3, time: 9 });
    script.call(0, MutexLock, X, 0);
    script
}
