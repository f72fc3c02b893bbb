//! Compares recordings that are written by hand.

#[path = "../../graph/tests/builder/script.rs"]
mod script;

use inspector_analysis::diff::{self, Report};
use inspector_format::event::{Ending, Event};
use inspector_format::note::{MemoryModel, Note};
use inspector_format::sync_op::SyncOp::{self, *};
use serde_json::{Value, json};

use crate::script::{DATA, Script};

const LOCK: u64 = DATA;
const OTHER_LOCK: u64 = DATA + 64;

/// Site `first_site + N` is line N of `app.c`, called from line 99. Threads 1 and 2 have started.
fn program(first_site: u32, seed: Option<u64>) -> Script {
    let mut script = Script::new();
    script.now += u64::from(first_site);
    script.variable(b"lock", LOCK, 40);
    script.variable(b"other_lock", OTHER_LOCK, 40);
    for line in 1..20 {
        script.frame(first_site + line, 0, b"work", format!("/copy{first_site}/app.c").as_bytes(), line);
        script.frame(first_site + line, 0, b"main", b"app.c", 99);
    }
    seed.into_iter().for_each(|seed| script.take_turns(seed));
    script.site = first_site + 1;
    (1..=2).for_each(|thread| script.spawn(0, thread));
    script
}

fn run(seed: Option<u64>, body: impl FnOnce(&mut Script)) -> Script {
    let mut script = program(0, seed);
    body(&mut script);
    script
}

fn call(script: &mut Script, thread: u32, line: u32, op: SyncOp, object: u64) {
    script.site = line;
    script.sync(thread, op, object);
}

fn locked(script: &mut Script, thread: u32) {
    call(script, thread, 5, MutexLock, LOCK);
    call(script, thread, 6, MutexUnlock, LOCK);
}

fn end(script: &mut Script, thread: u32, how: Ending, code: u32) {
    let stamp = script.stamp();
    script.event(thread, Event::ThreadEnd { how, code, site: 9, syscall: None, stamp });
}

fn compare(first: &Script, second: &Script) -> Report {
    diff::compare(["a.cpg".into(), "b.cpg".into()], [&first.build().graph, &second.build().graph])
}

/// Of each difference, its kind and its two nodes.
fn partings(first: &Script, second: &Script) -> Value {
    let report = serde_json::to_value(compare(first, second)).unwrap();
    let brief = |found: &Value| json!([found["kind"], found["sides"][0]["node"], found["sides"][1]["node"]]);
    report["differences"].as_array().unwrap().iter().map(brief).collect()
}

#[test]
fn site_ids_addresses_folders_and_stamps_make_no_difference() {
    let [first, second] = [0, 100].map(|first_site| {
        let mut script = program(first_site, Some(0));
        for (thread, op) in [(1, MutexLock), (1, MutexUnlock), (2, MutexLock)] {
            call(&mut script, thread, first_site + 5, op, 0x1000_0000 + u64::from(first_site));
        }
        script
    });
    assert_eq!(partings(&first, &second), json!([]));
    assert!(
        compare(&first, &second)
            .to_string()
            .ends_with("The runs have the same schedule, and their threads end alike.\n")
    );
}

#[test]
fn another_call_place_object_or_result_is_found() {
    let with = |line, op, object, error| {
        run(None, |script| {
            locked(script, 1);
            script.site = line;
            script.call(1, op, object, 0);
            script.finish(1, error);
        })
    };
    let plain = with(7, MutexTryLock, LOCK, 0);
    for other in [with(8, MutexTryLock, LOCK, 0), with(7, MutexLock, LOCK, 0), with(7, MutexTryLock, OTHER_LOCK, 0)] {
        assert_eq!(partings(&plain, &other), json!([["call", "T1.2", "T1.2"]]));
    }
    let expected = "The runs part at T1.2: its call has another result.
  A  T1.2 called pthread_mutex_trylock(lock) at work (app.c:7)
       called from main (app.c:99)
  B  T1.2 called pthread_mutex_trylock(lock), which gave EBUSY at work (app.c:7)
       called from main (app.c:99)
  Last in common: T1.1 called pthread_mutex_unlock(lock) at work (app.c:6)
";
    let text = compare(&plain, &with(7, MutexTryLock, LOCK, 16)).to_string();
    assert!(text.ends_with(expected), "{text}");
}

#[test]
fn another_order_of_a_lock_names_the_node_that_came_before() {
    let [first, second] =
        [[1, 2], [2, 1]].map(|order| run(None, |script| order.into_iter().for_each(|it| locked(script, it))));
    assert_eq!(partings(&first, &second), json!([["sync", "T1.1", "T1.1"]]));
    let text = compare(&first, &second).to_string();
    assert!(text.contains("after T2.1 called pthread_mutex_unlock(lock) at work (app.c:6)"), "{text}");
}

#[test]
fn a_cause_is_preferred_to_an_effect_that_came_earlier_in_the_other_run() {
    let first = run(None, |script| {
        locked(script, 1);
        call(script, 2, 8, MutexLock, OTHER_LOCK);
    });
    let second = run(None, |script| [2, 1].into_iter().for_each(|thread| locked(script, thread)));
    assert_eq!(partings(&first, &second), json!([["call", "T2.0", "T2.0"]]));
}

#[test]
fn a_crash_is_preferred_to_the_threads_that_it_stopped() {
    let passed = run(None, |script| [1, 2].into_iter().for_each(|thread| locked(script, thread)));
    let crashed = run(None, |script| {
        end(script, 2, Ending::Signalled, 11);
        [0, 1].into_iter().for_each(|thread| end(script, thread, Ending::Stopped, 0));
    });
    assert_eq!(partings(&passed, &crashed), json!([["end", "T2.0", "T2.0"]]));
    assert!(compare(&passed, &crashed).to_string().contains("B  T2.0 took SIGSEGV at work (app.c:9)"));
    let [zero, one] = [0, 1].map(|status| run(None, |script| end(script, 0, Ending::ExitedProcess, status)));
    assert_eq!(partings(&zero, &one), json!([["end", "T0.2", "T0.2"]]));
}

#[test]
fn a_log_that_stops_early_differs_only_there() {
    let (longer, shorter) = (run(None, |script| locked(script, 1)), run(None, |_| {}));
    assert_eq!(partings(&longer, &shorter), json!([["end", "T1.0", "T1.0"]]));
}

#[test]
fn another_turn_is_followed_by_the_first_other_difference() {
    let with = |seed, order: [u32; 2], line| {
        run(Some(seed), |script| {
            order.into_iter().for_each(|thread| script.step(thread));
            call(script, 2, line, MutexLock, LOCK);
        })
    };
    let first = with(0, [1, 2], 5);
    assert_eq!(partings(&first, &with(1, [2, 1], 6)), json!([["turn", "T1.0", "T2.0"], ["call", "T2.1", "T2.1"]]));
    let text = compare(&first, &with(1, [2, 1], 5)).to_string();
    let parts =
        ["at turn 2: another thread got it", "Last in common: T0.1 called pthread_create(T2)", "Only the order"];
    assert!(parts.iter().all(|part| text.contains(part)), "{text}");
}

#[test]
fn a_turn_that_differs_after_a_call_does_is_left_out() {
    let with = |line, next| {
        run(Some(0), |script| {
            call(script, 1, line, MutexLock, LOCK);
            script.step(next);
        })
    };
    assert_eq!(partings(&with(5, 1), &with(6, 2)), json!([["call", "T1.0", "T1.0"]]));
}

#[test]
fn different_programs_are_called_so_and_their_names_stay_text() {
    let image = Note::Image { pid: 8, program: b"/bin/\x1b[2J", memory: MemoryModel::Auto, exact: false, stamp: 0 };
    let text = compare(&run(None, |_| {}), &run(None, |script| script.note(image))).to_string();
    assert!(text.contains("different programs") && !text.contains('\x1b'), "{text}");
}
