//! Data edges, inputs and outputs, case by case.

use inspector_format::PAGE_SIZE;
use inspector_format::event::{Event, MapKind, Opening};
use inspector_format::note::FileKind;
use inspector_format::sync_op::SyncOp::*;
use inspector_graph::Transfer;

use crate::script::{Built, DATA, Script, stack};

const X: u64 = DATA;
const MUTEX: u64 = DATA + 64;
const Y: u64 = DATA + PAGE_SIZE;
const HEAP: u64 = 0x5000_0000;

fn two_threads() -> Script {
    let mut script = Script::new();
    script.variable(b"x", X, 4);
    script.variable(b"mutex", MUTEX, 40);
    script.variable(b"y", Y, 4);
    script.frame(1, 0, b"make", b"/src/app.c", 11);
    script.frame(2, 0, b"remake", b"/src/app.c", 22);
    script.start(1, 1);
    script
}

fn locked(script: &mut Script, thread: u32, body: impl FnOnce(&mut Script)) {
    script.sync(thread, MutexLock, MUTEX);
    body(script);
    script.sync(thread, MutexUnlock, MUTEX);
}

fn map(script: &mut Script, kind: MapKind, file: u32, offset: u64) {
    let stamp = script.stamp();
    script.event(0, Event::Map { address: HEAP, length: 4 * PAGE_SIZE, kind, file, offset, site: 1, stamp });
}

fn transfers(built: &Built, transfers: &[Transfer]) -> Vec<String> {
    let text = |transfer: &Transfer| {
        let (path, doubt) =
            (&built.graph.process.files[transfer.file as usize].path, if transfer.exact { "" } else { "?" });
        format!("{} {path} {}+{}{doubt}", built.span(transfer.nodes), transfer.offset.unwrap(), transfer.length)
    };
    transfers.iter().map(text).collect()
}

#[test]
fn two_threads_hand_over_two_variables() {
    let mut script = two_threads();
    locked(&mut script, 0, |script| [X, Y].into_iter().for_each(|variable| script.write(0, variable)));
    locked(&mut script, 1, |script| {
        script.read(1, X);
        script.write(1, Y);
    });
    locked(&mut script, 0, |script| script.read(0, Y));
    assert_eq!(script.build().data_edges(), ["T0.1 > T1.1 [x]", "T1.1 > T0.3 [y]"]);
}

#[test]
fn on_a_hot_page_each_value_keeps_its_writer_and_has_one_edge_per_reader() {
    let mut script = two_threads();
    script.call(1, MutexLock, MUTEX, 0);
    script.open(0, X, 1, Opening::Diffed);
    locked(&mut script, 0, |script| script.write(0, X));
    locked(&mut script, 0, |script| script.write(0, X));
    script.open(1, X, 1, Opening::Diffed);
    script.finish(1, 0);
    (0..1000).for_each(|_| script.step(1));
    let expected = ["T0.1 > T0.2-3 [x]", "T0.3 > T0.4 [x]", "T0.3 > T1.1-1001 [x]"];
    assert_eq!(script.build().data_edges(), expected.map(|edge| format!("{edge} reader? page")));
}

#[test]
fn a_concurrent_write_is_seen_even_if_it_is_logged_after_the_read() {
    let mut script = two_threads();
    script.read(1, X);
    script.step(1);
    script.write(0, X);
    script.step(0);
    script.write(0, X);
    assert_eq!(script.build().data_edges(), ["T0.0 > T1.0 [x] unordered"]);
}

#[test]
fn a_loose_page_is_ordered_as_far_as_the_reader_knows() {
    let mut script = two_threads();
    script.event(0, Event::Allocate { address: HEAP, size: PAGE_SIZE, site: 0, by_libc: false });
    script.open(0, HEAP, 1, Opening::Loose);
    locked(&mut script, 0, |_| {});
    locked(&mut script, 1, |script| script.read(1, HEAP));
    script.step(0);
    let edges = script.build().data_edges();
    assert_eq!(edges[0], "T0.0-1 > T1.1 [heap block] writer? page");
    assert_eq!(edges[2], "T0.2 > T1.1 [heap block] writer? page unordered");
}

#[test]
fn contested_bytes_are_data_only_outside_a_live_sync_object() {
    let mut script = two_threads();
    locked(&mut script, 0, |script| [X, MUTEX].into_iter().for_each(|address| script.changed(0, address, 1, true)));
    locked(&mut script, 1, |script| script.read(1, X));
    assert_eq!(script.build().data_edges(), ["T0.1 > T1.1 [x] writer?"]);
}

#[test]
fn resize_and_free_keep_a_block_s_writers_and_reuse_ends_them() {
    let mut script = two_threads();
    let allocate = |site| Event::Allocate { address: HEAP, size: 16, site, by_libc: false };
    script.event(0, allocate(1));
    script.write(0, HEAP);
    script.step(0);
    script.event(0, Event::Resize { address: HEAP, size: 32 });
    script.event(0, Event::Free { address: HEAP, site: 0 });
    script.step(0);
    script.read(0, HEAP);
    script.step(0);
    script.write(0, HEAP + 8);
    script.event(0, allocate(2));
    script.step(0);
    script.read(0, HEAP);
    let expected =
        ["T0.0 > T0.2 [heap block from make (app.c:11)]", "T0.3 > T0.4 [heap block from remake (app.c:22)] page"];
    assert_eq!(script.build().data_edges(), expected);
}

#[test]
fn a_move_carries_data_and_libc_s_blocks_are_marked() {
    let mut script = two_threads();
    script.write(0, X);
    script.step(0);
    script.event(0, Event::Allocate { address: HEAP, size: 16, site: 0, by_libc: true });
    script.event(0, Event::Move { from: X, to: HEAP, length: 4, site: 0 });
    script.read(1, HEAP);
    assert_eq!(script.build().data_edges(), ["T0.0 > T0.1 [x]", "T0.1 > T1.0 [libc buffer] unordered libc"]);
}

#[test]
fn a_reused_stack_keeps_only_what_others_put_there() {
    let mut script = two_threads();
    let frame = stack(1) + 64;
    script.write(1, frame);
    script.step(1);
    script.read(1, frame);
    script.end(1);
    script.write(0, frame + 8);
    script.step(0);
    script.spawn_in(0, 2, 1);
    script.read(2, frame + 8);
    let expected =
        ["T0.0 > T1.1 [stack of T1] page unordered", "T0.0 > T2.0 [stack of T1]", "T1.0 > T1.1 [stack of T1] own"];
    assert_eq!(script.build().data_edges(), expected);
}

#[test]
fn mapped_files_are_inputs_and_outputs_until_they_are_replaced() {
    let mut script = two_threads();
    script.file(1, FileKind::Regular, 10, b"table");
    script.file(2, FileKind::Regular, 20, b"result");
    map(&mut script, MapKind::PrivateFile, 1, 8192);
    script.read(0, HEAP + PAGE_SIZE + 5);
    script.write(0, HEAP);
    script.open(1, HEAP + 2 * PAGE_SIZE, 9, Opening::Read);
    script.end(1);
    script.step(0);
    map(&mut script, MapKind::SharedFile, 2, 0);
    script.step(0);
    script.read(0, HEAP);
    script.write(0, HEAP + 100);
    let built = script.build();
    let inputs = ["T0.0 table 12288+4096", "T1.0 table 16384+8192?", "T0.2 result 0+4096"];
    assert_eq!(transfers(&built, &built.data.inputs), inputs);
    assert_eq!(transfers(&built, &built.data.outputs), ["T0.2 result 100+4"]);
    assert_eq!(built.data_edges(), [""; 0]);
}

#[test]
fn data_flows_from_an_input_through_a_file_to_its_reader() {
    let mut script = two_threads();
    script.file(1, FileKind::Regular, 10, b"in");
    script.file(2, FileKind::Regular, 20, b"spill");
    script.file(3, FileKind::Regular, 20, b"spill");
    script.input(0, 1, Some(0), X, 2);
    script.input(0, 1, Some(2), X + 2, 2);
    script.step(0);
    script.output(0, 2, Some(0), X, 4);
    script.step(0);
    script.output(0, 2, Some(4), 0, 4);
    script.input(1, 3, Some(1), 0, 2);
    let built = script.build();
    assert_eq!(transfers(&built, &built.data.inputs), ["T0.0 in 0+4", "T1.0 spill 1+2"]);
    assert_eq!(built.data_edges(), ["T0.0 > T0.1 [x]", "T0.1 > T1.0 [spill] unordered file"]);
}

#[test]
fn a_buffer_that_its_reader_refills_is_not_certainly_read_from_the_earlier_writer() {
    let edges = |refilled: u64| {
        let mut script = two_threads();
        script.input(0, 1, None, X, 4);
        script.step(0);
        script.input(0, 1, None, X, refilled);
        script.output(0, 2, None, X, 4);
        script.build().data_edges()
    };
    assert_eq!(edges(4), ["T0.0 > T0.1 [x] page"]);
    assert_eq!(edges(3), ["T0.0 > T0.1 [x]"]);
}

#[test]
fn a_pipe_is_followed_byte_by_byte_only_if_nobody_else_can_have_used_it() {
    let edges = |last_read: u64| {
        let mut script = two_threads();
        script.file(1, FileKind::Pipe, 10, b"pipe");
        script.file(2, FileKind::Pipe, 10, b"pipe");
        for length in [3, last_read] {
            script.output(0, 1, None, 0, 4);
            script.step(0);
            script.input(1, 2, None, 0, length);
            script.step(1);
        }
        script.build().data_edges()
    };
    assert_eq!(
        edges(5),
        ["T0.0 > T1.0", "T0.0 > T1.1", "T0.1 > T1.1"].map(|edge| format!("{edge} [pipe] unordered file"))
    );
    assert_eq!(edges(9), ["T0.0-1 > T1.0-1 [pipe] writer? reader? page unordered file"]);
}

#[test]
fn an_opaque_system_call_may_read_and_write_anything() {
    let mut script = two_threads();
    script.write(0, X);
    script.step(0);
    script.event(0, Event::Opaque { syscall: 999, site: 0 });
    script.step(0);
    script.read(0, HEAP);
    let expected = ["T0.0 > T0.1 [x] reader? page", "T0.1 > T0.2 [any memory (system call 999)] writer? page"];
    assert_eq!(script.build().data_edges(), expected);
}

#[test]
fn an_opening_of_any_size_is_cheap() {
    let mut script = two_threads();
    script.write(0, X);
    script.open(1, 0, 1 << 50, Opening::Read);
    script.open(1, u64::MAX, u64::MAX, Opening::Loose);
    assert_eq!(script.build().data_edges(), ["T0.0 > T1.0 [x] reader? page unordered"]);
}
