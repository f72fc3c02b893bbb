//! One rule each.

use inspector_format::event::{Access, Event, MapKind, Opening};
use inspector_format::note::FileKind;
use inspector_format::sync_op::{ObjectKind, SyncOp};

use crate::answer::{Report, Status, Writer};
use crate::script::{DATA, Script};
use crate::{ask, store, time, trace};

const HEAP: u64 = 0x1000_0000;
const LOCK: u64 = DATA + 64;

/// Threads 1 and 2 have started.
fn three_threads() -> Script {
    let mut script = Script::new();
    script.variable(b"lock", LOCK, 40);
    (1..=2).for_each(|thread| script.spawn(0, thread));
    script
}

fn finish(script: &Script, address: u64, size: u64, depth: Option<u32>) -> Report {
    let mut script = script.clone();
    (0..=2).for_each(|thread| script.end(thread));
    ask(&script.build(), address, size, None, depth)
}

/// Each candidate's nodes and kind, with `?` unless it is exact.
fn writers(script: &Script, address: u64, size: u64) -> Vec<String> {
    let writers = finish(script, address, size, None).writers.into_iter();
    writers.map(|it| format!("{} {}{}", it.nodes, it.kind, if it.exact { "" } else { "?" })).collect()
}

fn allocate(script: &mut Script, thread: u32, size: u64) {
    script.event(thread, Event::Allocate { address: HEAP, size, site: 0, by_libc: false });
}

#[test]
fn overlapping_writes_are_candidates_and_writes_apart_in_time_are_not() {
    let mut script = three_threads();
    for thread in [2, 1] {
        script.write(thread, DATA);
        script.step(thread);
    }
    assert_eq!(writers(&script, DATA, 4), ["T1.0 change?", "T2.0 change?"]);
    assert_eq!(finish(&script, DATA, 4, None).settle, ["--accesses writes"]);
    script.step(2);
    script.write(2, DATA);
    assert_eq!(writers(&script, DATA, 4), ["T2.2 change"]);
    assert!(finish(&script, DATA, 4, None).notes[0].contains("T2.2 wrote later than T1.0, but no synchronisation"));
}

#[test]
fn a_loose_page_is_a_candidate_only_after_the_last_certain_write() {
    let mut script = three_threads();
    script.open(1, DATA, 1, Opening::Loose);
    assert_eq!(finish(&script, DATA, 4, None).status, Status::PerhapsWritten);
    (0..3).for_each(|_| script.step(1));
    script.step(2);
    script.write(2, DATA);
    script.step(1);
    assert_eq!(writers(&script, DATA, 4), ["T2.1 change?", "T1.3-T1.4 loose?"]);
    assert_eq!(finish(&script, DATA, 4, None).settle, ["--accesses writes", "--exact"]);
}

#[test]
fn a_free_follows_the_diff_logged_after_it_and_covers_only_its_own_block() {
    let mut script = three_threads();
    allocate(&mut script, 0, 64);
    script.step(0);
    let report = finish(&script, HEAP + 32, 4, None);
    assert_eq!(
        (report.status, report.created.as_deref(), report.offset),
        (Status::NeverWritten, Some("T0.2"), Some(32))
    );
    script.step(1);
    script.event(1, Event::Free { address: HEAP, site: 0 });
    script.write(1, HEAP + 32);
    script.step(1);
    assert_eq!(writers(&script, HEAP + 32, 4), ["T1.1 free"]);

    time(&mut script, 2);
    allocate(&mut script, 2, 16);
    script.write(2, HEAP);
    assert_eq!(writers(&script, HEAP, 4), ["T2.0 change"]);
    script.step(2);
    script.event(2, Event::Free { address: HEAP, site: 0 });
    assert_eq!(writers(&script, HEAP, 4), ["T2.1 free"]);
    assert_eq!(writers(&script, HEAP + 32, 4), ["T1.1 free"]);
    script.step(1);
    script.write(1, HEAP + 32);
    assert_eq!(writers(&script, HEAP + 32, 4), ["T1.3 change"]);
}

#[test]
fn lock_traffic_is_no_write_but_init_and_destroy_are() {
    let mut script = three_threads();
    script.sync(1, SyncOp::MutexLock, LOCK);
    script.changed(2, LOCK, 1, true);
    script.step(2);
    script.sync(1, SyncOp::MutexUnlock, LOCK);
    assert_eq!(finish(&script, LOCK, 40, None).status, Status::NeverWritten);
    script.event(2, Event::ObjectInit { kind: ObjectKind::Mutex, address: LOCK, value: 0, site: 0 });
    assert_eq!(writers(&script, LOCK, 40), ["T2.1 init"]);
    script.event(2, Event::ObjectDestroy { kind: ObjectKind::Mutex, address: LOCK, site: 0 });
    assert_eq!(writers(&script, LOCK, 40), ["T2.1 destroy"]);
    [1, 2].into_iter().for_each(|thread| script.step(thread));
    script.changed(2, LOCK, 1, true);
    assert_eq!(writers(&script, LOCK, 40), ["T2.2 contested?"]);
}

#[test]
fn locks_are_held_across_a_wait_but_not_after_a_failure() {
    let mut script = three_threads();
    script.sync(1, SyncOp::ReadLock, HEAP);
    script.sync(1, SyncOp::MutexLock, LOCK);
    script.sync(1, SyncOp::RwUnlock, HEAP);
    script.call(1, SyncOp::MutexTryLock, HEAP + 64, 0);
    script.finish(1, 16);
    script.call(1, SyncOp::CondWait, HEAP + 128, LOCK);
    script.finish(1, 0);
    script.write(1, DATA);
    let writer = &finish(&script, DATA, 4, None).writers[0];
    assert!(writer.locks.iter().map(|lock| &lock.object).eq(["lock"]));
    assert_eq!(writer.start.as_ref().map(|call| call.name.as_str()), Some("pthread_cond_wait"));
}

#[test]
fn a_trap_is_not_taken_for_the_last_instruction() {
    let mut script = three_threads();
    script.frame(1, 0, b"fill", b"app.c", 7);
    script.event(1, Event::Touch { address: DATA, access: Access::Write, site: 1 });
    script.write(1, DATA);
    let report = finish(&script, DATA, 4, None);
    assert!(report.writers.len() == 1 && report.writers[0].line.is_none());
    assert!(report.to_string().contains("in fill (app.c:7), which a later store may have"), "{report}");
}

#[test]
fn stores_give_lines_by_byte_and_diffs_fill_in_for_hooks() {
    let mut script = three_threads();
    trace(&mut script);
    (1..=2).for_each(|site| script.frame(site, 0, b"fill", b"app.c", site));
    store(&mut script, 1, DATA, 0x0f, 2, 9);
    store(&mut script, 1, DATA, 0xf0, 1, 5);
    time(&mut script, 1);
    script.changed(1, DATA, 0x311, false);
    let line = |writer: &Writer| writer.line;
    let report = finish(&script, DATA, 12, None);
    let parts: Vec<_> = report.parts.iter().map(|part| (part.ranges[0], part.writers.first().map(line))).collect();
    assert_eq!(parts, [((0, 4), Some(Some(2))), ((4, 4), Some(Some(1))), ((8, 2), Some(None)), ((10, 2), None)]);
    assert!(finish(&script, DATA, 8, None).writers.iter().map(line).eq([Some(2)]));
}

#[test]
fn what_the_recording_cannot_know_is_said() {
    let mut script = three_threads();
    assert_eq!(finish(&script, HEAP, 4, None).status, Status::NotTracked);
    assert_eq!(finish(&script, u64::MAX - 1, u64::MAX, None).status, Status::NotTracked);
    let (stamp, block) = (script.stamp(), crate::script::stack(9));
    let (kind, length) = (MapKind::Anonymous, 0x4000);
    script.event(0, Event::Map { address: block, length, kind, file: 0, offset: 0, site: 0, stamp });
    assert_eq!(finish(&script, block + 0x2800, 4, None).status, Status::NeverWritten);
    script.end(2);
    let (stamp, handle) = (script.stamp(), block + 0x3000);
    script.event(
        2,
        Event::ThreadStart { thread: 3, tid: 1, handle, stack: block, stack_size: 0x2000, routine: 0, stamp },
    );
    assert_eq!(finish(&script, block + 0x2800, 4, None).status, Status::NotTracked);
    script.write(1, DATA);
    let killed = ask(&script.build(), DATA, 4, None, None);
    assert!(!killed.writers[0].exact && killed.notes[0].contains("stops early"), "{killed}");
}

#[test]
fn a_slice_goes_as_deep_as_asked_and_names_stay_text() {
    let mut script = three_threads();
    script.file(1, FileKind::Regular, 1, b"/in\x1b[2J");
    script.input(0, 1, Some(100), HEAP, 16);
    script.sync(0, SyncOp::SemPost, LOCK);
    for (thread, from, to) in [(1, HEAP, HEAP + 4096), (2, HEAP + 4096, DATA)] {
        script.sync(thread, SyncOp::SemWait, LOCK);
        script.read(thread, from);
        script.write(thread, to);
        script.sync(thread, SyncOp::SemPost, LOCK);
    }
    let links = |depth| finish(&script, DATA, 4, Some(depth)).slice.unwrap().into_iter().map(|link| link.node);
    assert!(links(1).eq(["T1.1"]) && links(u32::MAX).eq(["T1.1", "T0.2", "T0.2"]));
    assert!(finish(&script, DATA, 4, Some(2)).to_string().contains("/in\\u{1b}[2J: 16 bytes read by T0.2"));
    assert!(finish(&script, HEAP + 8, 4, None).writers[0].action.ends_with("(offset 108)"));
}

#[test]
fn in_a_deterministic_run_turns_order_writes_and_time_does_not() {
    let mut script = three_threads();
    script.take_turns(0);
    script.write(1, DATA);
    script.step_alone(1);
    script.step(2);
    script.write(2, DATA);
    script.step(2);
    script.step(1);
    assert_eq!(writers(&script, DATA, 4), ["T2.1 change?", "T1.0 change?"]);
    assert!(finish(&script, DATA, 4, None).notes[0].contains("The later turn"));
    script.step(2);
    script.write(2, DATA);
    assert_eq!(writers(&script, DATA, 4), ["T2.3 change"]);
}

#[test]
fn a_write_that_awaits_its_turn_is_not_yet_past() {
    let mut script = three_threads();
    script.take_turns(0);
    script.write(1, DATA);
    script.step_alone(1);
    [2, 1, 2].into_iter().for_each(|thread| script.step(thread));
    (0..=2).for_each(|thread| script.end(thread));
    let status = |at| ask(&script.build(), DATA, 4, Some(at), None).status;
    assert_eq!([status("T2.1"), status("T2.2")], [Status::PerhapsWritten, Status::Written]);
}
