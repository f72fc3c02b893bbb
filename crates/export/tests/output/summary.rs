use inspector_export::summary::Summary;
use inspector_format::container::{Recording, Writer};
use inspector_format::note::{Irregularity, Note, SwitchReason};
use inspector_format::sync_op::SyncOp::MutexLock;
use inspector_format::trailer::Trailer;
use inspector_graph::Graph;
use serde_json::json;

use crate::examples::{self, MUTEX};
use crate::script::Script;

fn summary(script: &Script) -> Summary {
    let built = script.build();
    Summary::new(&built.recording, &built.graph)
}

#[test]
fn the_json_has_the_promised_keys() {
    let value = serde_json::to_value(summary(&examples::hand_over())).unwrap();
    let keys = ["format", "complete", "memory", "switch_reason", "threads", "nodes", "branches", "gaps"];
    assert_eq!(json!(keys.map(|key| value.get(key).unwrap())), json!([1, true, "isolated", null, 2, 8, 0, 0]));
    assert_eq!(value["schedule_hash"].as_str().unwrap().len(), 16);
    assert_eq!(value["inputs"], json!([{"path": "/data/in.txt", "bytes": 4, "mapped_bytes": 0}]));
    assert_eq!(value["precision"]["exact_write_share"], 1.0);
}

#[test]
fn a_deadlock_is_spelt_out() {
    let mut script = examples::program();
    script.spawn(0, 1);
    for (thread, line, offset) in [(0, 5, 0), (1, 15, 40)] {
        script.site = line;
        script.sync(thread, MutexLock, MUTEX + offset);
    }
    for (thread, line, offset) in [(0, 6, 40), (1, 16, 0)] {
        script.site = line;
        script.call(thread, MutexLock, MUTEX + offset, 0);
    }
    let cycle = "Deadlock: a lock cycle
  T0 waits in pthread_mutex_lock(lock+40) at work (xy.c:6); T1 holds it since work (xy.c:15)
  T1 waits in pthread_mutex_lock(lock) at work (xy.c:16); T0 holds it since work (xy.c:5)
";
    let text = summary(&script).to_string();
    assert!(text.contains(cycle), "{text}");
}

#[test]
fn many_threads_take_few_lines() {
    let text = summary(&examples::busy(3000, 0)).to_string();
    assert!(text.contains("T0, T1, T2, T3 and 2,996 more: finished") && text.lines().count() < 15, "{text}");
}

#[test]
fn the_program_s_text_cannot_act_on_a_terminal() {
    let text = summary(&examples::hostile()).to_string();
    assert!(text.contains("shared, since T0 ran an atomic instruction at 0x401000 in a\"b"), "{text}");
    assert!(text.contains(r"</script>\n\u{1b}[31m\xff") && !text.contains('\x1b'), "{text}");
}

#[test]
fn determinism_is_claimed_only_for_a_whole_run_without_an_irregularity() {
    let verdict = |summary: &Summary| {
        let value = serde_json::to_value(summary).unwrap();
        json!([value["deterministic"], value["seed"], value["irregularities"][0]["line"], value["warnings"]])
    };
    let of_bytes = |bytes| {
        let recording = Recording::from_bytes(bytes).unwrap();
        Summary::new(&recording, &Graph::build(&recording, None, &mut |_, _| {}).unwrap())
    };
    let mut script = examples::program();
    assert_eq!(verdict(&summary(&script)), json!([false, null, null, []]));
    script.take_turns(7);
    script.step(0);
    script.note(Note::Switch { reason: SwitchReason::Atomic, applied: false, thread: 0, site: 3, stamp: 1 });
    assert_eq!(verdict(&summary(&script)), json!([true, 7, null, []]));
    assert!(summary(&script).to_string().contains("Schedule   deterministic, with seed 7; 1 turn\n"));
    let bytes = script.bytes();
    assert_eq!(verdict(&of_bytes(bytes[..bytes.len() - 1].to_vec()))[0], false);

    let regular = script.clone();
    script.note(Note::Irregular { cause: Irregularity::Spin, thread: 0, site: 9, stamp: 2 });
    assert_eq!(verdict(&summary(&script)), json!([false, 7, 9, []]));
    let text = summary(&script).to_string();
    assert!(
        text.contains("not deterministic") && text.contains("T0 spun on a plain variable at work (xy.c:9)"),
        "{text}"
    );

    let mut writer = Writer::new(Vec::new(), false).unwrap();
    [script, regular].iter().for_each(|image| image.write_image(&mut writer));
    writer.trailer(&Trailer::default()).unwrap();
    assert_eq!(verdict(&of_bytes(writer.into_inner())), json!([false, 7, 9, []]));
}
