use inspector_export::summary::Summary;
use inspector_format::sync_op::SyncOp::MutexLock;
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
