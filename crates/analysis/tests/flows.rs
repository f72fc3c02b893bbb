//! Taint, sharing and races on recordings that are written by hand, for the timings and shortcuts that a run gives by chance.

#[path = "../../graph/tests/builder/script.rs"]
mod script;

use inspector_analysis::{races, sharing, taint};
use inspector_format::PAGE_SIZE;
use inspector_format::container::Recording;
use inspector_format::event::{Access, Event, MapKind, Opening};
use inspector_format::mask::MaskBuilder;
use inspector_format::note::{BranchSource, FileKind, Note, SwitchReason};
use inspector_format::sync_op::SyncOp::{MutexLock, MutexUnlock};
use inspector_graph::Graph;
use serde_json::json;

use crate::script::{DATA, Script, stack};

const SECRET: u32 = 1;
const OUT: u32 = 2;
const SPILL: u32 = 3;
const HEAP: u64 = 0x1000_0000;

fn with_threads(count: u32) -> Script {
    let mut script = Script::new();
    for (id, path) in [(SECRET, "/secret"), (OUT, "/out"), (SPILL, "/spill")] {
        script.file(id, FileKind::Regular, id.into(), path.as_bytes());
    }
    (1..=count).for_each(|thread| script.spawn(0, thread));
    script
}

/// Thread 1 has read the secret.
fn with_secret() -> Script {
    let mut script = with_threads(3);
    script.input(1, SECRET, Some(0), stack(1), 8);
    script
}

fn hand_over(script: &mut Script, from: u32, to: u32) {
    script.sync(from, MutexUnlock, 0x100);
    script.sync(to, MutexLock, 0x100);
}

fn accessed(script: &mut Script, thread: u32, address: u64, bits: u64, access: Access) {
    let mut mask = MaskBuilder::new();
    mask.push((address % PAGE_SIZE / 64) as usize, bits << (address % 64));
    script.event(thread, Event::Accessed { address, access, site: 0, first: 0, last: 0, bytes: mask.mask() });
}

fn trace(script: &mut Script) {
    script.note(Note::Tracing { branches: BranchSource::Off, writes: true, reads: true });
}

fn read(script: &Script) -> (Recording, Graph) {
    let recording = Recording::from_bytes(script.bytes()).unwrap();
    let graph = Graph::build(&recording, None, &mut |_, _| {}).unwrap();
    (recording, graph)
}

/// How surely the secret is in `/out`.
fn verdict(script: &Script) -> String {
    let (recording, graph) = read(script);
    let sources = taint::Sources::new(&graph, &["/secret".into()]);
    let report = taint::Report::new(&recording, &graph, &sources, true, &mut |_, _| {}).unwrap();
    let report = json!(report);
    let sink = report["sinks"].as_array().unwrap().iter().find(|sink| sink["path"] == "/out");
    sink.map_or("clear", |sink| sink["certainty"].as_str().unwrap()).into()
}

/// The verdict once `thread` has written something of its own to `/out`.
fn verdict_on(script: &Script, thread: u32) -> String {
    let mut script = script.clone();
    script.write(thread, stack(thread) + PAGE_SIZE);
    accessed(&mut script, thread, stack(thread) + PAGE_SIZE, 0xf, Access::Write);
    script.output(thread, OUT, None, stack(thread) + PAGE_SIZE, 4);
    verdict(&script)
}

#[test]
fn an_open_page_passes_taint_once_the_write_is_handed_over() {
    let mut script = with_secret();
    script.open(2, DATA, 1, Opening::Read);
    script.step(2);
    script.write(1, DATA);
    script.step(1);
    assert_eq!([2, 3].map(|thread| verdict_on(&script, thread)), ["unlikely", "clear"]);

    let mut with_atomics = script.clone();
    with_atomics.note(Note::Switch { reason: SwitchReason::Atomic, applied: true, thread: 1, site: 0, stamp: 0 });
    assert_eq!(verdict_on(&with_atomics, 2), "possible");

    hand_over(&mut script, 1, 2);
    assert_eq!(verdict_on(&script, 2), "possible");
    script.read(2, DATA);
    assert_eq!(verdict_on(&script, 2), "exact");
}

#[test]
fn a_write_counts_before_it_is_logged() {
    let mut script = with_secret();
    script.read(2, DATA);
    script.output(3, OUT, None, HEAP, 4);
    script.write(1, DATA);
    script.write(2, HEAP);
    [1, 2].into_iter().for_each(|thread| script.step(thread));
    assert_eq!(verdict(&script), "possible");
}

#[test]
fn only_an_ordered_and_certain_write_cleans() {
    for (is_ordered, contested, expected) in [(true, false, "clear"), (true, true, "exact"), (false, false, "possible")]
    {
        let mut script = with_secret();
        script.write(1, DATA);
        hand_over(&mut script, 1, if is_ordered { 2 } else { 3 });
        script.changed(2, DATA, 0xf, contested);
        script.output(2, OUT, None, DATA, 4);
        assert_eq!(verdict(&script), expected);
    }
}

#[test]
fn loose_pages_stay_tainted_under_new_blocks_and_other_pages_go_stale() {
    for (opening, expected) in [(Opening::Loose, "possible"), (Opening::Diffed, "unlikely")] {
        let mut script = with_threads(2);
        script.open(1, HEAP, 1 << 40, opening);
        script.input(1, SECRET, Some(0), HEAP, 8);
        script.step(1);
        script.event(1, Event::Allocate { address: HEAP, size: 64, site: 0, by_libc: false });
        hand_over(&mut script, 1, 2);
        script.output(2, OUT, None, HEAP, 64);
        assert_eq!(verdict(&script), expected);
    }
}

#[test]
fn a_thread_inherits_only_the_taint_that_its_creator_had() {
    let mut script = with_threads(1);
    script.input(0, SECRET, Some(0), stack(0), 8);
    script.spawn(0, 2);
    assert_eq!([1, 2].map(|thread| verdict_on(&script, thread)), ["clear", "possible"]);
}

#[test]
fn taint_comes_back_out_of_a_file_and_goes_into_a_mapped_one() {
    let mut script = with_secret();
    script.input(3, SPILL, Some(0), stack(3), 8);
    script.step(1);
    script.output(1, SPILL, Some(0), stack(1), 8);
    script.input(2, SPILL, Some(0), stack(2), 8);
    assert_eq!(verdict_on(&script, 3), "clear");
    let (kind, stamp) = (MapKind::SharedFile, script.stamp());
    script.event(2, Event::Map { address: HEAP, length: PAGE_SIZE, kind, file: OUT, offset: 0, site: 0, stamp });
    script.open(2, HEAP, 1, Opening::Loose);
    assert_eq!(verdict(&script), "possible");
}

#[test]
fn traced_reads_tell_neighbouring_bytes_apart() {
    let mut script = with_secret();
    trace(&mut script);
    accessed(&mut script, 1, DATA, 0b01, Access::Write);
    for (thread, bits) in [(2, 0b10), (3, 0b11)] {
        hand_over(&mut script, 1, thread);
        script.open(thread, DATA, 1, Opening::Read);
        accessed(&mut script, thread, DATA, bits, Access::Read);
    }
    assert_eq!([2, 3].map(|thread| verdict_on(&script, thread)), ["clear", "exact"]);
}

#[test]
fn a_long_chain_of_races_is_not_lost() {
    const THREADS: u32 = 100;
    let mut script = with_threads(THREADS);
    script.input(1, SECRET, Some(0), HEAP, 8);
    for thread in (2..=THREADS).rev() {
        script.read(thread, HEAP + u64::from(thread - 2) * PAGE_SIZE);
        script.write(thread, HEAP + u64::from(thread - 1) * PAGE_SIZE);
        script.step(thread);
    }
    assert_eq!(verdict_on(&script, THREADS), "possible");
}

#[test]
fn in_a_deterministic_run_a_racing_thread_may_send_what_was_overwritten() {
    let mut script = with_secret();
    script.take_turns(0);
    script.write(1, DATA);
    [2, 3].into_iter().for_each(|thread| hand_over(&mut script, 1, thread));
    script.changed(2, DATA, 0xf, false);
    script.step_alone(2);
    script.output(3, OUT, None, DATA, 4);
    assert_eq!(verdict(&script), "unlikely");
}

#[test]
fn in_a_deterministic_run_printing_reads_unseen() {
    let mut script = with_secret();
    script.take_turns(0);
    trace(&mut script);
    script.open(2, DATA, 1, Opening::Read);
    accessed(&mut script, 1, DATA, 0xff, Access::Write);
    hand_over(&mut script, 1, 2);
    assert_eq!(verdict_on(&script, 2), "clear");
    script.output(2, OUT, None, 0, 4);
    assert_eq!(verdict(&script), "possible");
}

#[test]
fn races_are_checked_in_bounded_memory_whatever_buffers_claim() {
    let mut script = with_threads(2);
    script.write(2, HEAP);
    for part in 0..1000 {
        script
            .event(1, Event::Kernel { address: HEAP + (part << 32), length: 1 << 32, access: Access::Write, site: 0 });
    }
    (0..=2).for_each(|thread| script.end(thread));
    let (recording, graph) = read(&script);
    let report = races::Report::new(&recording, &graph, &races::Options::default(), &mut |_, _| {}).unwrap();
    assert!(report.has_races(), "{report}");
}

fn falsely_shared_lines(script: &Script) -> usize {
    let (recording, graph) = read(script);
    let report = sharing::Report::new(&recording, &graph, 2, &mut |_, _| {}).unwrap();
    json!(report)["false_sharing"].as_array().unwrap().len()
}

#[test]
fn a_line_is_falsely_shared_only_by_concurrent_uses_of_different_bytes() {
    for (offset, is_ordered, access, expected) in [
        (8, false, Access::Write, 1),
        (8, false, Access::Read, 1),
        (8, true, Access::Write, 0),
        (0, false, Access::Write, 0),
        (64, false, Access::Write, 0),
    ] {
        let mut script = with_threads(3);
        trace(&mut script);
        accessed(&mut script, 1, DATA, 0xff, Access::Write);
        hand_over(&mut script, 1, if is_ordered { 2 } else { 3 });
        accessed(&mut script, 2, DATA + offset, 0xff, access);
        assert_eq!(falsely_shared_lines(&script), expected, "{offset} {is_ordered} {access:?}");
    }
}

#[test]
fn a_vast_opening_counts_only_for_the_pages_that_were_written() {
    let mut script = with_threads(2);
    script.write(2, HEAP);
    hand_over(&mut script, 2, 1);
    script.open(1, 0, 1 << 40, Opening::Loose);
    let (recording, graph) = read(&script);
    let report = json!(sharing::Report::new(&recording, &graph, 1, &mut |_, _| {}).unwrap());
    assert_eq!(report["numa"]["nodes"][0]["pages"], 1);
}

#[test]
fn races_says_when_a_buffer_was_too_large_to_check() {
    for (length, is_cut) in [(1 << 20, false), (1 << 40, true)] {
        let mut script = with_threads(1);
        script.output(1, OUT, Some(0), HEAP, length);
        let (recording, graph) = read(&script);
        let report = races::Report::new(&recording, &graph, &Default::default(), &mut |_, _| {}).unwrap();
        assert_eq!(report.to_string().contains("too large to check"), is_cut);
    }
}
