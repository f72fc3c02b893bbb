//! Deterministic runs.

use inspector_format::note::{Note, SwitchReason};

use crate::script::{DATA, Script};

fn taking_turns(start: u64) -> Script {
    let mut script = Script::new();
    script.now += start;
    script.variable(b"x", DATA, 4);
    script.take_turns(0);
    (1..=2).for_each(|thread| script.spawn(0, thread));
    script
}

#[test]
fn the_schedule_hash_covers_who_had_each_turn() {
    let built = |start: u64, order: [u32; 2]| {
        let mut script = taking_turns(start);
        script.site = start as u32;
        order.into_iter().for_each(|thread| script.step(thread));
        script.build()
    };
    let (first, later, swapped) = (built(0, [1, 2]), built(999, [1, 2]), built(0, [2, 1]));
    assert_eq!(first.sync_edges(), swapped.sync_edges());
    assert_eq!(first.graph.schedule_hash(), later.graph.schedule_hash());
    assert_ne!(first.graph.schedule_hash(), swapped.graph.schedule_hash());
}

#[test]
fn a_racing_read_is_exact_only_if_the_turns_gave_it_the_write() {
    let mut script = taking_turns(0);
    script.write(1, DATA);
    script.step_alone(1);
    script.step(2);
    script.read(2, DATA);
    script.step(1);
    script.step(2);
    script.read(2, DATA);
    assert_eq!(script.build().data_edges(), ["T1.0 > T2.1 [x] reader? unordered", "T1.0 > T2.2 [x] unordered"]);

    script.note(Note::Switch { reason: SwitchReason::Spin, applied: true, thread: 0, site: 0, stamp: 0 });
    assert_eq!(script.build().data_edges(), ["T1.0 > T2.1 [x] unordered", "T1.0 > T2.2 [x] unordered"]);
}
