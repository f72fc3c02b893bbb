//! Sync edges in the cases that random programs do not reach.

use inspector_format::container::Recording;
use inspector_format::event::{Event, INTERRUPTED};
use inspector_format::sync_op::ObjectKind;
use inspector_format::sync_op::SyncOp::*;
use inspector_graph::{BuildError, DataFlow, Graph, NodeId};

use crate::script::{Script, stack};
use crate::simulation::{Shape, Simulation};

const A: u64 = 0x100;
const B: u64 = 0x200;

fn with_threads(count: u32) -> Script {
    let mut script = Script::new();
    (1..count).for_each(|thread| script.start(thread, thread));
    script
}

#[test]
fn a_join_finds_its_thread_although_handles_are_reused() {
    let mut script = Script::new();
    script.spawn_in(0, 1, 1);
    script.join(0, 1);
    script.sync(0, Create, 2);
    script.call(0, Join, stack(1), 0);
    script.start(2, 1);
    script.end(2);
    script.start(3, 1);
    script.finish(0, 0);
    assert_eq!(script.build().sync_edges(), ["T0.0 > T1.0", "T0.2 > T2.0", "T1.0 > T0.2", "T2.0 > T0.4"]);
}

#[test]
fn an_interrupted_wait_acquires_only_when_it_goes_on() {
    let mut script = with_threads(3);
    script.call(0, CondWait, B, A);
    script.sync(1, MutexLock, A);
    script.sync(1, MutexUnlock, A);
    script.finish(0, INTERRUPTED);
    script.sync(2, CondSignal, B);
    let stamp = script.stamp();
    script.event(0, Event::Call { op: CondWait, object: B, second: A, site: 0, resumed: true, stamp });
    script.finish(0, 0);
    assert_eq!(script.build().sync_edges(), ["T0.0 > T1.1", "T1.1 > T0.2", "T2.0 > T0.2"]);
}

#[test]
fn a_robust_mutex_is_released_by_its_holder_dying() {
    let mut script = with_threads(2);
    script.sync(1, MutexLock, A);
    script.end(1);
    script.call(0, MutexLock, A, 0);
    script.finish(0, 130);
    assert_eq!(script.build().sync_edges(), ["T1.1 > T0.1"]);
}

#[test]
fn a_new_object_at_an_old_address_orders_nothing() {
    let mut script = with_threads(2);
    script.sync(1, SemPost, A);
    script.sync(1, MutexUnlock, B);
    script.step(0);
    script.event(0, Event::ObjectInit { kind: ObjectKind::Semaphore, address: A, value: 1, site: 0 });
    script.event(0, Event::ObjectDestroy { kind: ObjectKind::Mutex, address: B, site: 0 });
    script.sync(0, SemWait, A);
    script.sync(0, MutexLock, B);
    assert_eq!(script.build().sync_edges(), [""; 0]);
}

#[test]
fn a_barrier_round_takes_its_count_or_else_all_who_wait() {
    let edges = |count: Option<u32>| {
        let mut script = with_threads(3);
        count.into_iter().for_each(|value| {
            script.event(0, Event::ObjectInit { kind: ObjectKind::Barrier, address: A, value, site: 0 })
        });
        (0..3).for_each(|thread| script.call(thread, BarrierWait, A, 0));
        script.finish(1, 0);
        script.finish(0, 0);
        script.build().sync_edges()
    };
    assert_eq!(edges(Some(2)), ["T0.0 > T1.1", "T1.0 > T0.1"]);
    assert_eq!(edges(None), ["T0.0 > T1.1", "T1.0 > T0.1", "T2.0 > T0.1", "T2.0 > T1.1"]);
}

#[test]
fn the_schedule_hash_follows_the_order_alone() {
    let hash = |mutex: u64, start: u64, turns: [u32; 2]| {
        let mut script = with_threads(2);
        script.now += start;
        for thread in turns {
            script.sync(thread, MutexLock, mutex);
            script.sync(thread, MutexUnlock, mutex);
        }
        script.build().graph.schedule_hash()
    };
    assert_eq!(hash(A, 0, [0, 1]), hash(B, 999, [0, 1]));
    assert_ne!(hash(A, 0, [0, 1]), hash(A, 0, [1, 0]));
}

#[test]
fn a_cycle_is_found_through_locks_and_joins() {
    let mut script = with_threads(4);
    script.sync(0, MutexLock, A);
    script.sync(1, ReadLock, B);
    script.call(0, Join, stack(2), 0);
    script.call(1, MutexLock, A, 0);
    script.call(2, WriteLock, B, 0);
    script.call(3, MutexLock, A, 0);
    let graph = script.build().graph;
    let waits = graph.waits();
    assert_eq!(waits.len(), 4);
    assert_eq!(graph.wait_cycles(&waits), [[0, 2, 1]]);
}

#[test]
fn a_call_that_returns_by_itself_is_in_no_cycle() {
    let cycles = |script: Script| {
        let graph = script.build().graph;
        graph.wait_cycles(&graph.waits()).len()
    };
    for (op, expected) in [(MutexLock, 1), (MutexTryLock, 0), (MutexTimedLock, 0)] {
        let mut script = with_threads(2);
        script.sync(0, MutexLock, A);
        script.sync(1, MutexLock, B);
        script.call(0, MutexLock, B, 0);
        script.call(1, op, A, 0);
        assert_eq!(cycles(script), expected, "{op:?}");
    }
    for (op, holds, expected) in [(MutexLock, 1, 1), (MutexLock, 2, 0), (FileLock, 1, 0)] {
        let mut script = Script::new();
        (0..holds).for_each(|_| script.sync(0, op, A));
        script.call(0, op, A, 0);
        assert_eq!(cycles(script), expected, "{op:?} after {holds}");
    }
}

#[test]
fn a_condition_wait_that_is_refused_takes_no_lock() {
    const EPERM: u8 = 1;
    const ETIMEDOUT: u8 = 110;
    for (error, holds) in [(EPERM, 0), (ETIMEDOUT, 1)] {
        let (mut script, mut held) = (Script::new(), Vec::new());
        script.call(0, CondTimedWait, B, A);
        script.finish(0, error);
        script.build().graph.update_holds(NodeId(0), &mut held);
        assert_eq!(held.len(), holds);
    }
}

#[test]
fn streams_cut_anywhere_still_build_and_claim_no_new_order() {
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut script = Simulation::run(seed, Shape { threads: 2, steps: 300, racy: true }).script;
        let whole = script.build().graph;
        script.symbols.clear();
        script.streams.values_mut().for_each(|(_, chunks)| {
            let length = rng.usize(..=chunks[0].len());
            chunks[0].truncate(length);
        });
        let part = script.build().graph;
        for edge in part.sync_edges() {
            let in_whole = |node| whole.find(part.name(node)).unwrap();
            assert!(whole.happens_before(in_whole(edge.from), in_whole(edge.to)), "seed {seed}");
        }
    }
}

#[test]
fn events_out_of_turn_end_their_stream_as_damage() {
    let mut script = Script::new();
    script.step(0);
    script.finish(0, 0);
    script.step(0);
    let graph = script.build().graph;
    assert_eq!((graph.nodes().len(), graph.damage.len()), (2, 1));
}

#[test]
fn a_recording_without_images_is_an_empty_graph() {
    let recording = Recording::from_bytes(Script::new().bytes()[..16].to_vec()).unwrap();
    let graph = Graph::build(&recording, None, &mut |_, _| {}).unwrap();
    assert!(graph.nodes().is_empty());
    assert_eq!(DataFlow::build(&recording, &graph, &mut |_, _| {}).unwrap().edges().count(), 0);
    let error = Graph::build(&recording, Some(0), &mut |_, _| {}).unwrap_err();
    assert_eq!(error, BuildError::NoSuchImage { wanted: 0, images: 0 });
}
