//! Shapes of program on which a careless builder is quadratic. Each would take hours, or be refused, if it were.
//!
//! `cargo test --release -p inspector-graph -- --ignored --nocapture` prints the speed on each.

use std::time::Instant;

use inspector_format::container::Recording;
use inspector_format::event::Opening;
use inspector_format::sync_op::SyncOp::*;
use inspector_graph::{DataEdge, DataFlow, Graph};

use crate::script::{Built, DATA, Script, stack};

const OBJECT: u64 = 0x100;

fn pool(threads: u32) -> Script {
    let mut script = Script::new();
    script.variable(b"counter", DATA, 8);
    (1..=threads).for_each(|thread| script.spawn(0, thread));
    script
}

/// Every thread keeps the counter's page open, and waits for the lock while the others take their turns.
fn lock_loop(threads: u32, turns: u32) -> Script {
    let mut script = pool(threads);
    for thread in 1..=threads {
        script.open(thread, DATA, 1, Opening::Diffed);
        script.call(thread, MutexLock, OBJECT, 0);
    }
    for thread in (1..=threads).cycle().take(turns as usize) {
        script.finish(thread, 0);
        script.write(thread, DATA);
        script.sync(thread, MutexUnlock, OBJECT);
        script.call(thread, MutexLock, OBJECT, 0);
    }
    script
}

fn threads_in_turn(threads: u32) -> Script {
    let mut script = pool(0);
    for thread in 1..=threads {
        script.spawn_in(0, thread, 1);
        script.sync(thread, SemWait, OBJECT);
        for address in [DATA, stack(1)] {
            script.read(thread, address);
            script.write(thread, address);
        }
        script.sync(thread, SemPost, OBJECT);
        script.join(0, thread);
    }
    script
}

fn barrier_rounds(threads: u32, rounds: u32) -> Script {
    let mut script = pool(threads);
    for _ in 0..rounds {
        (1..=threads).for_each(|thread| script.call(thread, BarrierWait, OBJECT, 0));
        (1..=threads).for_each(|thread| script.finish(thread, 0));
    }
    script
}

/// Half of the threads post, and half take.
fn semaphore(threads: u32, posts: u32) -> Script {
    let mut script = pool(threads);
    for thread in (1..=threads / 2).cycle().take(posts as usize) {
        script.sync(thread, SemPost, OBJECT);
        script.sync(thread + threads / 2, SemWait, OBJECT);
    }
    script
}

/// Two threads that never meet each trap on one page in every node.
fn false_sharing(nodes: u32) -> Script {
    let mut script = pool(2);
    for thread in (1..=2).cycle().take(nodes as usize) {
        script.read(thread, DATA + 4 * u64::from(thread - 1));
        script.write(thread, DATA + 4 * u64::from(thread - 1));
        script.step(thread);
    }
    script
}

#[test]
fn a_lock_loop_has_two_exactly_written_edges_for_each_turn() {
    let built = lock_loop(1000, 50_000).build();
    assert_eq!(built.data.edges().count(), 2 * 50_000 - 1);
    assert!(built.data.edges().all(|edge| edge.marks.writer_exact && edge.marks.ordered));
}

#[test]
fn a_hundred_thousand_threads_in_turn_each_read_the_one_before() {
    let built = threads_in_turn(100_000).build();
    assert_eq!(built.graph.sync_edges().count(), 200_000);
    assert_eq!(built.data.edges().count(), 99_999);
}

#[test]
fn barriers_and_semaphores_take_constant_space_for_each_acquire() {
    let graph = barrier_rounds(1000, 100).build().graph;
    assert_eq!(graph.acquires().len(), 1000 + 100_000);
    assert_eq!(graph.edges_of(graph.acquires()[100_999]).count(), 999);
    assert!(semaphore(1000, 100_000).build().graph.acquires().len() < 101_100);
}

#[test]
fn threads_that_never_meet_get_spans_instead_of_an_edge_for_each_pair() {
    let edges = false_sharing(40_000).build().data.edges().count();
    assert!((40_000..1_000_000).contains(&edges), "{edges} edges");
}

#[test]
fn endless_contested_writes_are_batched_and_none_is_lost() {
    const TURNS: u32 = 30_000;
    let mut script = pool(1);
    for _ in 0..TURNS {
        script.changed(1, DATA, 1, true);
        script.step(1);
    }
    script.join(0, 1);
    script.read(0, DATA);
    let built = script.build();
    let writers: Vec<_> =
        built.data.edges().flat_map(|edge| edge.from.nodes()).map(|node| built.graph.name(node).index).collect();
    assert!(writers.into_iter().eq(0..TURNS));
    assert!(built.data.edges().count() < 2000);
}

/// These are large enough for each pass to use a second core.
#[test]
fn passes_side_by_side_give_what_they_give_in_turn() {
    let ends = |edge: DataEdge<'_>| (edge.from, edge.to, edge.marks);
    for script in [lock_loop(3, 40_000), false_sharing(20_000)] {
        let together = script.build();
        let recording = Recording::from_bytes(script.bytes()).unwrap();
        let graph = Graph::build(&recording, None, &mut |_, _| {}).unwrap();
        let data = DataFlow::build(&recording, &graph, &mut |_, _| {}).unwrap();
        let [early, late] = data.edges_in_halves().map(|half| half.map(ends).collect::<Vec<_>>());
        assert!(!early.is_empty() && !late.is_empty());
        assert!(early.into_iter().chain(late).eq(data.edges().map(ends)));
        let in_turn = Built { recording, graph, data };
        assert!(together.sync_edges() == in_turn.sync_edges() && together.data_edges() == in_turn.data_edges());
    }
}

#[test]
#[ignore = "measures speed"]
fn speed() {
    let shapes: [(_, fn() -> Script); _] = [
        ("lock loop, 2 threads", || lock_loop(2, 1_000_000)),
        ("lock loop, 100 threads", || lock_loop(100, 1_000_000)),
        ("lock loop, 1,000 threads", || lock_loop(1000, 1_000_000)),
        ("10,000 threads in turn", || threads_in_turn(10_000)),
        ("100,000 threads in turn", || threads_in_turn(100_000)),
        ("barrier, 100 threads", || barrier_rounds(100, 10_000)),
        ("barrier, 1,000 threads", || barrier_rounds(1000, 1000)),
        ("semaphore, 2 threads", || semaphore(2, 1_000_000)),
        ("semaphore, 1,000 threads", || semaphore(1000, 1_000_000)),
        ("false sharing", || false_sharing(200_000)),
    ];
    for (name, script) in shapes {
        let recording = Recording::from_bytes(script().bytes()).unwrap();
        let start = Instant::now();
        let graph = Graph::build(&recording, None, &mut |_, _| {}).unwrap();
        let ordered = start.elapsed();
        let edges = DataFlow::build(&recording, &graph, &mut |_, _| {}).unwrap().edges().count();
        let nodes = graph.nodes().len();
        let [order, all] = [ordered, start.elapsed()].map(|time| nodes as f64 / time.as_secs_f64() / 1e6);
        println!("{name:26} {nodes:8} nodes {edges:8} data edges {order:6.1} M nodes/s, {all:5.1} with data edges");
        assert!(graph.damage.is_empty());
    }
}
