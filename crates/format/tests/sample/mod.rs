//! One record of every kind.

use inspector_format::event::{Access, Cost, Ending, Event, MapKind, Opening};
use inspector_format::mask::MaskBuilder;
use inspector_format::note::{FileKind, Frames, MemoryModel, Note, SwitchReason};
use inspector_format::sync_op::{ObjectKind, SyncOp};

pub fn mask() -> MaskBuilder {
    let mut mask = MaskBuilder::new();
    mask.push(0, 0b1010);
    mask.push(63, u64::MAX);
    mask
}

pub fn events(mask: &MaskBuilder) -> Vec<Event<'_>> {
    let (high, site) = (u64::MAX, u32::MAX);
    vec![
        Event::ThreadStart { thread: 1, tid: 2, handle: high, stack: 3, stack_size: 4, routine: 5, stamp: 1 << 50 },
        Event::Call { op: SyncOp::CondWait, object: high, second: 1 << 63, site, resumed: true, stamp: 7 },
        Event::Return { error: 110, stamp: high },
        Event::Time { stamp: 0 },
        Event::Open { address: 0x7000, pages: 2, opening: Opening::Diffed },
        Event::Touch { address: 0x7008, access: Access::Update, site },
        Event::Changed { address: 0x7000, contested: true, bytes: mask.mask() },
        Event::Close { address: 0x6000, pages: 9 },
        Event::CloseAll {},
        Event::Kernel { address: 0x9000, length: 128, access: Access::Write, site },
        Event::Input { file: 1, offset: Some(0), address: 0x9000, length: 127, site, stamp: 9 },
        Event::Output { file: 2, offset: None, address: 0, length: high, site, stamp: 10 },
        Event::Opaque { syscall: 999, site },
        Event::SystemCall { number: 62, time: high },
        Event::SystemReturn { time: 3 },
        Event::Handler { time: 4 },
        Event::Lent { address: high, length: 8 },
        Event::Allocate { address: 0x5010, size: 24, site, by_libc: false },
        Event::Free { address: 0x5010, site },
        Event::Map { address: 1, length: 2, kind: MapKind::SharedFile, file: 3, offset: 4, site, stamp: 11 },
        Event::Unmap { address: 1, length: 2, site, stamp: 12 },
        Event::Move { from: 1, to: 2, length: 3, site },
        Event::ObjectInit { kind: ObjectKind::Barrier, address: 64, value: 4, site },
        Event::ObjectDestroy { kind: ObjectKind::Barrier, address: 64, site },
        Event::Spent { cost: Cost::Traps, count: 1, time: 2 },
        Event::ThreadEnd { how: Ending::Stopped, code: 9, site, syscall: Some(0), stamp: 13 },
    ]
}

pub fn notes() -> Vec<Note<'static>> {
    let mut frames = Frames::of(0x1234);
    while frames.push(u64::MAX) {}
    vec![
        Note::Image { pid: 1, program: b"/bin/caf\xe9", memory: MemoryModel::Auto, exact: true, stamp: 1 },
        Note::Module { base: 0x1000, path: b"", stamp: 2 },
        Note::Site { id: 1, frames },
        Note::File { id: 1, kind: FileKind::Pipe, device: 2, inode: 3, path: b"pipe:[3]" },
        Note::Switch { reason: SwitchReason::Spin, applied: false, thread: 1, site: 1, stamp: 3 },
        Note::ThreadName { thread: 1, name: b"a\nb" },
        Note::Warning { text: b"Mind the gap." },
    ]
}
