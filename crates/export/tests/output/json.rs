use inspector_export::json::{self, Clocks};
use inspector_export::selection::{EdgeKinds, NodeRange, Selection, ThreadRange};
use inspector_graph::text::decode;
use serde_json::{Value, json};

use crate::examples::{self, HOSTILE};
use crate::script::Built;

fn parse(built: &Built, selection: &Selection<'_>, clocks: Option<Clocks>) -> Value {
    let mut text = Vec::new();
    json::write(&mut text, selection, &built.data, &Default::default(), clocks).unwrap();
    serde_json::from_slice(&text).unwrap()
}

fn edges(graph: &Value) -> Vec<String> {
    let text = |edge: &Value| ["kind", "from", "to"].map(|key| edge[key].as_str().unwrap()).join(" ");
    graph["edges"].as_array().unwrap().iter().map(text).collect()
}

#[test]
fn nodes_edges_and_files_have_their_keys() {
    let built = examples::hand_over().build();
    let graph = parse(&built, &Selection::all(&built.graph), None);
    let call = |name: &str, line: u32| {
        json!({"name": name, "object": "0x406000", "object_name": "lock", "error": 0,
               "function": "work", "file": "/src/xy.c", "line": line, "place": format!("work (xy.c:{line})")})
    };
    let pages = |kind: &str, address: &str| json!({"use": kind, "address": address, "count": 1, "last": "T1.1"});
    let node = json!({"id": "T1.1", "thread": 1, "index": 1, "branches": 0, "clock": {"0": 3, "1": 2},
        "start": call("pthread_mutex_lock", 10), "end": call("pthread_mutex_unlock", 13),
        "pages": [pages("read", "0x404000"), pages("written", "0x405000"), pages("open", "0x404000")]});
    assert_eq!(graph["nodes"][6], node);
    assert_eq!(
        edges(&graph)[6..],
        ["sync T0.0 T1.0", "sync T0.2 T1.1", "sync T1.2 T0.4", "data T1.1 T0.4", "data T0.2 T1.1"]
    );
    let edge = json!({"from": "T0.2", "from_last": "T0.2", "to": "T1.1", "to_last": "T1.1", "kind": "data",
        "exact": true, "writer_exact": true, "ordered": true, "granularity": "byte", "symbols": ["x"],
        "symbols_read": ["x"], "own_stack": false, "libc": false, "through_file": false});
    assert_eq!(graph["edges"][10], edge);
    let (input, output) = (&graph["inputs"][0], &graph["outputs"][0]);
    assert_eq!(json!([input["path"], input["node"], input["offset"]]), json!(["/data/in.txt", "T0.2", 16]));
    assert_eq!(json!([output["path"], output["node"], output["length"]]), json!(["/data/out.txt", "T0.4", 4]));
}

#[test]
fn clocks_can_list_only_their_changes() {
    let built = examples::hand_over().build();
    let graph = parse(&built, &Selection::all(&built.graph), Some(Clocks::Changes));
    assert_eq!(json!([graph["clocks"], graph["nodes"][7]["clock"]]), json!(["changes", {"1": 3}]));
}

#[test]
fn filters_keep_only_edges_between_kept_nodes() {
    let built = examples::hand_over().build();
    let filtered = |threads: &[&str], nodes: &[&str], kinds| {
        let threads: Vec<ThreadRange> = threads.iter().map(|text| text.parse().unwrap()).collect();
        let nodes: Vec<NodeRange> = nodes.iter().map(|text| text.parse().unwrap()).collect();
        Selection::new(&built.graph, &threads, &nodes, kinds)
            .map(|selection| edges(&parse(&built, &selection, None)))
            .ok()
    };
    assert_eq!(filtered(&["T1-"], &["1-"], EdgeKinds::ALL).unwrap(), ["control T1.1 T1.2"]);
    let no_control = EdgeKinds { control: false, ..EdgeKinds::ALL };
    assert_eq!(filtered(&[], &["T0.1-T0.2", "T1.1"], no_control).unwrap(), ["sync T0.2 T1.1", "data T0.2 T1.1"]);
    assert_eq!(filtered(&["9"], &[], EdgeKinds::ALL), None);
    assert!(["5-2", "T1.2-T2.3", "x", "", "-3"].iter().all(|text| text.parse::<NodeRange>().is_err()));
}

#[test]
fn the_program_s_text_stays_text() {
    let built = examples::hostile().build();
    let graph = parse(&built, &Selection::all(&built.graph), None);
    for text in [&graph["threads"][0]["name"], &graph["inputs"][0]["path"], &graph["nodes"][0]["end"]["function"]] {
        assert_eq!(*text, decode(HOSTILE));
    }
}
